from datasets_catalog.held_out.gate import held_out_tracks as held_out_tracks
