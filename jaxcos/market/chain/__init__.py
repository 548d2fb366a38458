"""Stage 4: from options to checked quotes, with their forwards and vols."""
