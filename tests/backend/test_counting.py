"""The counts of `make gpu-compile`, on a program that is short enough to count by eye."""

from benchmarks.gpu.hlo import Cost, Program

TEXT = """
%one_row (p: f32[60,100], i: s32[]) -> f32[1,100] {
  %p = f32[60,100]{1,0} parameter(0)
  %i = s32[] parameter(1)
  %e = f32[60,100]{1,0} exponential(%p)
  ROOT %s = f32[1,100]{1,0} dynamic-slice(%e, %i, %i), dynamic_slice_sizes={1,100}
}

%in_place (p: f32[60,100], u: f32[1,100], i: s32[]) -> f32[60,100] {
  %p = f32[60,100]{1,0} parameter(0)
  %u = f32[1,100]{1,0} parameter(1)
  %i = s32[] parameter(2)
  ROOT %d = f32[60,100]{1,0} dynamic-update-slice(%p, %u, %i, %i)
}

%copies (x: f64[10]) -> f64[10] {
  %x = f64[10]{0} parameter(0)
  ROOT %c = f64[10]{0} copy(%x)
}

%nothing (x: f64[10]) -> f64[10] {
  ROOT %x = f64[10]{0} parameter(0)
}

%step (t: (f32[60,100], s32[], f64[10])) -> (f32[60,100], s32[], f64[10]) {
  %t = (f32[60,100]{1,0}, s32[], /*index=2*/f64[10]{0}) parameter(0)
  %a = f32[60,100]{1,0} get-tuple-element(%t), index=0
  %i = s32[] get-tuple-element(%t), index=1
  %x = f64[10]{0} get-tuple-element(%t), index=2
  %r = f32[1,100]{1,0} fusion(%a, %i), kind=kLoop, calls=%one_row
  %w = f32[60,100]{1,0} fusion(%a, %r, %i), kind=kLoop, calls=%in_place
  %lu = f64[10]{0} custom-call(%x), custom_call_target="cusolver_getrf_ffi"
  %if = f64[10]{0} conditional(%i, %x, %x), branch_computations={%nothing, %copies}
  %for = f64[10]{0} while(%x), condition=%nothing, body=%copies, backend_config={"known_trip_count":{"n":"3"}}
  %until = f64[10]{0} while(%x), condition=%copies, body=%copies
  ROOT %out = (f32[60,100]{1,0}, s32[], f64[10]{0}) tuple(%w, %i, %until)
}

%chunk (t: f32[]) -> f32[] {
  %t = f32[] parameter(0)
  ROOT %time = f32[] while(%t), condition=%nothing, body=%step, backend_config={"known_trip_count":{"n":"60"}}
}

ENTRY %main (t: f32[]) -> f32[] {
  %t = f32[] parameter(0)
  ROOT %all = f32[] while(%t), condition=%nothing, body=%chunk, backend_config={"known_trip_count":{"n":"7"}}
}
"""  # noqa: E501


def test_the_stretches_of_an_open_ended_loop():
    assert not list(Program(TEXT).stretches(60))
    open_ended = TEXT.replace(', backend_config={"known_trip_count":{"n":"7"}}', "")
    assert list(Program(open_ended).stretches(60)) == ["step"]


def test_a_step_and_the_whole():
    program = Program(TEXT)
    assert list(program.time_loops({60})) == [("step", 7 * 60)]
    # Two kernels move a row in and out. A solver, a branch, three turns and a test move x.
    step = Cost(launches=8, bytes=2 * 804 + 6 * 160, waits=2, solver_calls=1, round_launches=2)
    assert program.cost("step") == step
    assert program.cost() == step * 420


def test_a_matrix_products_workspace_is_not_counted():
    text = """ENTRY %main (x: f64[2,2]) -> f64[2,2] {
      %x = f64[2,2]{1,0} parameter(0)
      %p = (f64[2,2]{1,0}, s8[4194304]{0}) custom-call(%x, %x), custom_call_target="__cublas$gemm"
    """
    assert Program(text).cost() == Cost(launches=1, bytes=3 * 32)
