"""A folder of files says of itself what `score` needs to know of a single file."""

from pathlib import Path

from creditsim_tasks.data.reading import ReadOptions, Table


def test_a_folder_keeps_its_own_header_and_says_that_its_encoding_was_guessed():
    Path("loans").mkdir()
    for name in ("a", "b"):
        Path(f"loans/{name}.csv").write_text("región,deuda\nLeón,1\nCádiz,2\n", encoding="cp1252")
    options = ReadOptions(names=["region", "debt"])
    folder, single = (Table(Path(path), options, ("data",)) for path in ("loans", "loans/a.csv"))
    assert folder.written_names == single.written_names == ["región", "deuda"]
    assert folder.has_guessed_encoding
