"""Building a link on the page.

The link's tables are a `draft`, which may be incomplete or wrong. `edits` change it, `problems`
says what keeps it from running, and `forms` and `diagram` describe it for the page, all from the
link file's JSON Schema (`key_schema`). `folder` bounds the files, and `requests` answers the page.
"""
