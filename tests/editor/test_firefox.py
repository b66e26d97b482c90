"""The main path in a real Firefox."""

import numpy as np
import soundfile
from editor.driving import firefox, until

from cqtdiff_jax.editor.server import listen, serving

BACKSPACE, TAB, ENTER, SHIFT, CONTROL, DOWN = "\ue003", "\ue004", "\ue006", "\ue008", "\ue009", "\ue015"

# With no sound card, Firefox's audio clock stands still. So this keeps the first piece that is to be played.
TAP = """void (AudioBufferSourceNode.prototype.start = new Proxy(AudioBufferSourceNode.prototype.start, {
  apply(start, source, times) {
    window.scheduled ??= [...source.buffer.getChannelData(0)];
    return start.apply(source, times);
  },
}))"""


def test_from_opening_to_saving(edit, take, tmp_path):
    with (
        edit() as session,
        listen(0) as listener,
        serving(session, listener) as address,
        firefox(tmp_path / "profile") as browser,
    ):

        def shows(selector, *texts):
            until(lambda: browser.texts(selector) == list(texts))

        browser.call("Navigate", url=address)
        browser.evaluate("addEventListener('error', (event) => { window.failure = event.message; })")
        shows(".row b", "0:01.500", "0:04.000")
        until(lambda: browser.texts("#timeline[aria-busy=false]"))
        pixels = "document.getElementById('timeline').getContext('2d').getImageData(300, 0, 1, 300).data"
        assert browser.evaluate(f"new Set(new Uint32Array({pixels}.buffer)).size") > 30

        browser.drag("#timeline", (5 / 6, 0.1), (5.2 / 6, 0.9))
        until(lambda: len(browser.texts(".row")) == 3)
        browser.press("e")
        until(lambda: browser.evaluate("document.activeElement.id") == "start")
        browser.press(f"5x{ENTER}")
        until(lambda: browser.texts("#start[aria-invalid=true]:focus"))
        browser.press(f"{BACKSPACE}.05{TAB}40,800 samples{ENTER}")
        shows("#which", "Gap of 50 ms")

        browser.press("R", holding=SHIFT)
        shows(".row .state", "Take 1", "Take 1", "Take 1")
        browser.drag(".row", (0.2, 0.5), (0.2, 0.5))
        browser.press("mr")
        shows(".take.heard .hear", "2 Take 2")
        browser.press(f"{ENTER}{DOWN}0{ENTER}")
        shows(".row .state", "Take 2 of 2", "Left as it was", "Take 1")

        browser.evaluate(TAP)
        browser.press("1 ")
        looped = until(lambda: browser.evaluate("window.scheduled"))
        np.testing.assert_allclose(looped[100:], session.sound(24_100, 40_000, (1, 1))[0], atol=1e-7)
        browser.press(" ")
        browser.press("s", holding=CONTROL)
        shows("#saved", "Saved as take.repaired.wav")
        assert browser.evaluate("window.failure") is None
        heard = session.sound(0, 48_000, None).T

    saved = soundfile.read(take.with_stem("take.repaired"))[0]
    np.testing.assert_allclose(saved, heard, atol=2**-15)
    changed = np.flatnonzero((saved != soundfile.read(take)[0]).any(axis=1))
    assert changed.tolist() == [*range(12_000, 12_400), *range(40_400, 40_800)]
