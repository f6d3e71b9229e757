"""Jitter, from the time interval error (TIE) of each edge to TJ and the bathtub.

=================  ===================================================================
`tie`              the TIE of each data edge against the clock
`tie_store`        the TIE of a long record, which `tie_blocks` cuts into blocks
`tie_figures`      the figures that need no model
`block_split`      the next steps for one block, without the record's `slow_tones`
`rj_dj_split`      TIE = DDJ + PJ + clock wander + BUJ + outliers + RJ, as `components`
`ddj`              data-dependent jitter, with `ddj_terms`, `pattern_length`, `regression`
`pj`               periodic jitter, with `spectrum`, `phasors` and `harmonic_tone`
`pll_wander`       what a PLL adds by following the DDJ
`outliers`         single edges far beyond all others
`buj`              outliers, and the bounded jitter of narrow bandwidth in `modulated_tones`
`uncorrelated`     RJ and BUJ of the rest, from the next three
`edge_scales`      how they grow with an edge's slowness
`crosstalk`        their shares at the `boundaries` of the symbols, with `lateness`,
                   `boundary_fit`, `boundary_variances` and `jitter_shape`
`tail_fit`         the far tails, with `normality`, `tail_shapes` and `tail_model`
`bathtub`          the jitter CDF, with `distribution`; TJ, dual-Dirac DJ and the bathtub
`total_jitter`     those figures in seconds, with their intervals and their checks
`block_sum`        the figures of all blocks together
`metrics`          the variables that `jitter()` returns
=================  ===================================================================
"""
