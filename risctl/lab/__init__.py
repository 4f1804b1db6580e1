"""All that touches a board or an instrument, real or mock, or works on what an instrument measured."""
