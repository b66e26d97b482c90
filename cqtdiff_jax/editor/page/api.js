// Requests to the server. Addresses are relative, so each carries the token that the page's own has.

export class Unreachable extends Error {
  constructor() {
    super(
      "The editor has stopped. Your work is kept: run the same command, and open the address that it prints.",
    );
  }
}

async function request(path, options) {
  const response = await fetch(`api/${path}`, options).catch(() => null);
  if (!response || response.status === 403) throw new Unreachable();
  if (response.status === 400) {
    const { error, field } = await response.json();
    throw Object.assign(new Error(error), { field });
  }
  if (!response.ok) throw new Error("The editor failed at that. Its terminal says why.");
  return response;
}

export function get(name, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined);
  return request(`${name}?${new URLSearchParams(given)}`);
}

export async function post(command) {
  const options = {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(command),
  };
  return (await request("do", options)).json();
}
