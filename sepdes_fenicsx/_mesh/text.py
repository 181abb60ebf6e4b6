"""Text as editors on any system save it."""

import codecs


def decode(data: bytes) -> str:
    """Follows a byte-order mark; takes what is not UTF-8 for Windows-1252. Lines end in \\n."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
