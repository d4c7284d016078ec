"""Folders, lists and processes."""

import io
import json
from pathlib import Path

import pytest

from fbmreg.workflows.batching.folders import assign_folders, read_state, write_state
from fbmreg.workflows.batching.lists import read_list
from fbmreg.workflows.batching.processes import Lost, local_processes
from tests.support.pairs import ROOT


def test_a_scene_keeps_its_folder_whatever_joins_the_list(tmp_path):
    first = assign_folders(["/b/Scene.tif", "/-x.tif", "/summary.csv.tif", "/" + "é" * 120 + ".tif"], tmp_path)
    assert [each.name[:12] for each in first] == ["Scene", "_x", "summary.csv-", "é" * 12]
    first[0].mkdir()
    write_state(first[0], "/b/Scene.tif", "")
    later = assign_folders(["/a/scene.jp2", "/b/Scene.tif"], tmp_path)
    assert later[1] == first[0] and later[0].name.startswith("scene-")


def test_a_stored_scene_state_opens_whole():
    folder = ROOT / "tests/stored/format-1"
    assert json.loads((folder / "scene.json").read_text()).items() <= read_state(folder).model_dump().items()


def test_a_scene_state_of_a_release_moves_into_the_store_and_a_users_file_of_its_name_stays(tmp_path):
    earlier = (ROOT / "tests/stored/format-1/scene.json").read_text()
    for name, text in (("ours", earlier), ("theirs", "mine")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "scene.json").write_text(text)
        write_state(tmp_path / name, "/b/Scene.tif", "later")
        assert read_state(tmp_path / name).fingerprint == "later"
    assert [path.read_text() for path in tmp_path.glob("*/scene.json")] == ["mine"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_list_from_any_editor(tmp_path, encoding):
    (tmp_path / "list").write_bytes('# für später\r\n\r\n é b.tif \r\n"/c d.tif"'.encode(encoding))
    assert read_list(tmp_path / "list") == [str(tmp_path / "é b.tif"), "/c d.tif"]


def test_a_process_that_dies_costs_only_its_own_task():
    tasks = ["1 + 1", "__import__('os').kill(__import__('os').getpid(), 9)", "print('noise') or 3"]
    with local_processes(1) as run_locally:
        assert dict(run_locally(eval, tasks)) == {0: 2, 1: Lost("its process died"), 2: 3}


def test_a_task_that_reads_standard_input_neither_waits_nor_takes_the_next_task():
    with local_processes(1) as run_locally:
        assert dict(run_locally(eval, ["__import__('os').read(0, 9)", "2"])) == {0: b"", 1: 2}


def test_a_list_comes_from_standard_input_without_a_device(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("a.tif\r\né.tif\r\n".encode("utf-16"))))
    assert read_list(Path("-")) == ["./a.tif", "./é.tif"]
