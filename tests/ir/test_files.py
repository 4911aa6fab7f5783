import pytest

from modelc import InputError
from modelc.ir.files import check_output, decode, read_text, write_file


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_as_people_save_it(encoding, newline):
    text = 'model M\n  Real T "20 °C, µ";\nend M;\n'
    assert decode(text.replace("\n", newline).encode(encoding), "m.mo") == text


def test_binary_and_missing_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="not text"):
        decode(bytes(range(256)), "m.mo")
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / "missing.mo")


def test_an_output_is_never_an_input_under_another_name(tmp_path):
    source, link = tmp_path / "data.csv", tmp_path / "link.csv"
    source.write_text("time\n0\n")
    link.symlink_to(source)
    with pytest.raises(InputError, match="over the input"):
        check_output(link, [source])


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "result.csv"
    target.write_text("old")
    monkeypatch.setattr("os.replace", full_disk)
    with pytest.raises(InputError, match="No space"):
        write_file(target, "new")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
