"""Pure array maths of oil and gas measurement. No I/O, and no other part of the project."""
