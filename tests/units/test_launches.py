"""Kernels and waits, counted in a program as a GPU's compiler prints it."""

from t2s_jax.diagnostics.launches import count_launches, largest_conv_window

PROGRAM = """HloModule step

%fused (p: f32[2]) -> f32[2] {
  %p = f32[2]{0} parameter(0)
  %inside = f32[2]{0} negate(%p)
  ROOT %too = f32[2]{0} negate(%inside)
}

%two (p: f32[2]) -> f32[2] {
  %p = f32[2]{0} parameter(0)
  %started = ((f32[2]{0}), f32[2]{0}) fusion-start(%p), kind=kLoop, calls=%fused
  %done = f32[2]{0} fusion-done(%started)
  %view = f32[2]{0} bitcast(%done)
  ROOT %product = f32[2]{0} custom-call(%view), custom_call_target="__cublas$lt$matmul"
}

%branching (p: f32[2]) -> f32[2] {
  %p = f32[2]{0} parameter(0)
  ROOT %either = f32[2]{0} conditional(%p, %p, %p), branch_computations={%test, %two}
}

%test (p: f32[2]) -> pred[] {
  ROOT %always = pred[] constant(true)
}

ENTRY %main (p: f32[2]) -> f32[2] {
  %p = f32[2]{0} parameter(0)
  %first = f32[2]{0} fusion(%p), kind=kLoop, calls=%fused
  %sums = f32[2]{0} reduce-window(%p, %p), window={size=1x999}, to_apply=%fused
  %conv = f32[2]{0} custom-call(%p, %p), window={size=3x64 pad=1_1x1_1}, dim_labels=b01f_o01i->b01f
  %loop = f32[2]{0} while(%p), condition=%test, body=%branching, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %open = f32[2]{0} while(%loop), condition=%test, body=%two
}
"""


def test_each_trip_and_the_longest_branch_count():
    assert count_launches(PROGRAM) == {"kernels": 3 + 5 * 2 + 2, "host_waits": 5 + 1}


def test_only_a_convs_window_counts():
    assert largest_conv_window(PROGRAM) == 64
