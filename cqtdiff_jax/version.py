"""The version of this release. The build reads it here, and reports and workdirs record it."""

RELEASE = "0.2.0"
