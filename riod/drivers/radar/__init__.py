"""TI mmWave radars running the out-of-box demo: chirp profile, command line and data stream.

A driver's counters, as in telemetry's `status`:

- `bytes`, `frames`, `points`: what arrived, before any filter. `skipped_bytes` lay outside frames.
- `scans`, `scans_empty`: what went to the estimator.
- `frames_cut`, `frames_bad_header`, `frames_bad_tlv`: their lengths or fields disagree.
- `frames_too_large`, `frames_unsupported`: beyond the limits, or of another SDK.
- `frames_first`, `frames_repeated`, `frames_bad_stamp`, `frames_out_of_order`: no usable time.
- `frames_missing`: gaps in the frame numbers, from any cause.
- `points_impossible`: not finite, or beyond the profile's range or Doppler.
- `connects`, `configurations`, `reboots`, `halts`: openings of the ports, starts, and failures.
"""
