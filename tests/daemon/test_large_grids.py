"""A large grid's file is read in a child process, which ends."""

import multiprocessing

import pytest

from gridrisk import InputError, read_grid
from gridrisk_adapters.storage.packing import plain
from gridrisk_daemon import server
from support import RTS96


@pytest.mark.slow
async def test_a_large_file_gives_the_same_grid_or_the_same_error(tmp_path):
    path = tmp_path / "grid.m"
    padding = "% a comment\n" * 30_000
    path.write_text(RTS96.read_text() + padding)
    before = multiprocessing.active_children()
    assert server._is_large(path)
    assert plain(await server._read_grid(path)) == plain(read_grid(path))
    path.write_text(padding)
    with pytest.raises(InputError, match=r"grid\.m"):
        await server._read_grid(path)
    assert set(multiprocessing.active_children()) <= set(before)
