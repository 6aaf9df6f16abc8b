"""How people write one number or one time. The other stages ask this one what a cell is."""
