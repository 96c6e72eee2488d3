"""The judge: the only code that decides a status. docs/certificate.md states its whole rule."""
