"""What is kept between runs, how it is known to be up to date, and how it is published."""
