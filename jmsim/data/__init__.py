"""From files, frames and formulas to checked arrays."""
