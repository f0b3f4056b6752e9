"""Tables of region names, as people type and save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinmorph import InputError
from clinmorph.atlas.region_names import read_names
from clinmorph.io.text import read_text


@pytest.mark.parametrize(
    ("name", "text", "names"),
    [
        ("a.csv", "1,Brodmann areas 3 1 2\n", ["Brodmann areas 3 1 2"]),
        ("a.txt", "1 Brodmann areas 3 1 2\n2 Insula\n", ["Brodmann areas 3 1 2", "Insula"]),
        ("a.csv", "1,Insula,,\n2,Insula, anterior,\n,,,\n", ["Insula", "Insula, anterior"]),
        ("a.csv", '"1";"Area ""4"""\n"2";"b;c"\n', ['Area "4"', "b;c"]),
        ("a.csv", "1,Area 4,255,0,0\n2,Areas 3 1 2,0,9,0\n", ["Area 4", "Areas 3 1 2"]),
        ("a.txt", "index\tname\n1\tLeft insula\n", ["Left insula"]),
        ("a.txt", "ID Name\n1 Left insula\n2 Pons\n", ["Left insula", "Pons"]),
        ("a.csv", "sep=;\nMy atlas\n1;Left\xa0insula\n2;Pons\n3;\n", ["Left insula", "Pons"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*taken for a title")
def test_names_are_as_typed(name, text, names, tmp_path):
    (tmp_path / name).write_text(text)
    assert read_names(tmp_path / name) == dict(enumerate(names, 1))


@pytest.mark.filterwarnings("ignore:.*is not Unicode")
@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Островок", "Таламус"]),
        ("cp1252", ["Área motora", "Cerebelo pequeño"]),
        ("cp932", ["海馬", "前頭葉の皮質"]),
        ("utf-16", ["Островок", "Pons"]),
        ("utf-16-le", ["Insula", "Brücke"]),
    ],
)
def test_names_in_any_encoding(encoding, names, tmp_path):
    (tmp_path / "a.csv").write_text(f"1,{names[0]}\n2,{names[1]}\n", encoding)
    assert read_names(tmp_path / "a.csv") == dict(enumerate(names, 1))


@given(
    st.text(st.characters(categories=["L", "N", "P", "S"])), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])
)
def test_unicode_is_never_taken_for_a_code_page(tmp_path_factory, text, encoding):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    path.write_bytes(f"1,{text}".encode(encoding))
    assert read_text(path) == f"1,{text}"


def test_a_thousands_separator_is_not_taken_for_the_delimiter(tmp_path):
    (tmp_path / "a.csv").write_text("2;Insula\n1 204;Pons\n")
    with pytest.raises(InputError, match="line 2"):
        read_names(tmp_path / "a.csv")
