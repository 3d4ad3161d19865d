import pytest

from jaxepi.engine.backends.native import kernel, machine, translated
from jaxepi.engine.backends.native.buffers import Buffers
from tests.backends.support import ARM, Emulated, require_emulator
from tests.support import slow


@pytest.fixture(params=["", "avx512f", "avx512f,avx2,fma", *slow("sse3", "as if avx512f", "arm")])
def processor(request, monkeypatch, tmp_path):
    """This processor without some features; with the code that AVX-512 gets; or ARM64 under an emulator."""
    if request.param == "arm":
        _emulate_arm(monkeypatch, tmp_path)
    elif request.param == "as if avx512f":
        monkeypatch.setattr(machine.Processor, "_has", lambda self, feature: True)
    elif request.param:
        if not machine.this_processor()._has(request.param.split(",")[-1]):
            pytest.skip("this processor lacks that anyway")
        monkeypatch.setenv("JAXEPI_CPU_WITHOUT", request.param)
    translated.translated_loop.cache_clear()
    yield request.param
    translated.translated_loop.cache_clear()


def _emulate_arm(monkeypatch, folder):
    require_emulator()
    arguments = Buffers.arguments

    def noting_memory(self, table, *rest, **options):
        Emulated.memory = [table, self.carry, self.shared, self.swept, self.flags, *self.saves, *self.outcomes]
        return arguments(self, table, *rest, **options)

    monkeypatch.setattr(Buffers, "arguments", noting_memory)
    monkeypatch.setattr(Emulated, "folder", folder)
    for module in (machine, kernel):
        monkeypatch.setattr(module, "this_processor", lambda: ARM)
    for module in (machine, translated):
        monkeypatch.setattr(module, "Function", Emulated)
