"""The sizes past which a case is refused. PGLib's largest has 27 MB and 126,146 branches."""

MAX_BYTES = 2**27  # of a file, after unpacking
MAX_ROWS = 1_000_000  # of any table, and the lines of a PSS/E file
MAX_CELLS = 50_000_000  # of any table
MAX_DEPTH = 32  # of brackets, and of structs in a .mat file
MAX_INDEX = 10_000_000  # of a pandapower table: pandapower allocates arrays of that length
MAX_NET_DC_LINES = 1_000  # pandapower copies its table of generators twice for each
