"""What all formats share in writing: whole files only, in flat memory, with no silent loss."""
