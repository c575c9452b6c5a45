"""Prints each release of JAX that diffpcm calls tested, for CI to install."""

from diffpcm.backend.optional import KNOWN_RELEASES

for release in KNOWN_RELEASES:
    print(*release, sep=".")
