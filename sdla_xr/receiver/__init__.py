"""The receiver: CTLE, FFE, DFE and slicer.

`point` trains on one of a `record`'s `heads`, and `stream` then runs the trained receiver over all
of it, with the `segment_clocks`, into the `outputs`. `bursts` gives the clock of data with idles.

`chain` takes a head through these steps, with the clock from `sdla_xr.cdr`:

1. `ctle_response` filters it, after `input_noise`. `ctle_search` chooses the gains, by a
   `ctle_survey` and by running the steps below.
2. `training` finds the symbols in one block, blindly (`blind`) or by a pattern (`pattern_sync`).
3. `mmse` chooses the sampling phase and the first taps from that block.
4. `timing` may replace the clock by one from a phase detector behind those taps.
5. `ffe_dfe` equalizes and slices, and adapts the taps by LMS.
6. `lock_detect` decides whether the decisions are data, from their `slicer_statistics` and the
   `error_ratio` that those show.

`receive` and `ctle` are the public functions. Inside, positions are in samples.
"""
