from fktheory.errors import Notice
from fktheory.output.result import to_table


def list_notice_codes(result):
    """Return the codes of the warnings and notes that `result` prints."""
    table = to_table(result)
    notes = [note for part in (table, *table.appendices) for note in (*part.heading, *part.notes)]
    return [note.code for note in notes if isinstance(note, Notice)]
