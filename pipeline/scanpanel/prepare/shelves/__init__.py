"""Which brands were on the shelf: as the store files say, and as sales show."""
