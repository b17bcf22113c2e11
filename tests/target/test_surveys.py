import asyncio

from bassline.target.folder import FolderStore
from bassline.target.surveys import Surveys
from tests.support import qemu


async def test_requests_that_wait_together_share_one_pass(tmp_path):
    async def counted(layers):
        passes.append(layers)
        return await FolderStore.survey(store, layers)

    qemu.chain(tmp_path, "1M", [], [], [])
    store = FolderStore(tmp_path)
    store.survey, passes, surveys = counted, [], Surveys(store)
    asked = ["2.qcow2"], ["1.qcow2"], ["0.qcow2", "1.qcow2"]
    answers = await asyncio.gather(*map(surveys.of, asked))
    assert [[each[:2] for each in answer.dependants] for answer in answers] == [
        *([], [("2.qcow2", 0)], [("1.qcow2", 0), ("2.qcow2", 1)])
    ]
    assert passes == [["2.qcow2"], ["1.qcow2", "0.qcow2"]]
