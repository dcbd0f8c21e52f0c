// The product of two matrices, for the Hessian and the network. A block computes one tile of it.
//
// A library picks its code by the shape of the whole batch, and so rounds a fit's sums differently
// in each. Here every cell is one chain of fused multiplications, in the order of the terms.

const int TILE_ROWS = 128;
const int TILE_COLUMNS = 64;
const int SLAB = 16;  // The terms that are in shared memory at one time.

// The patch of a tile whose sums a thread keeps in registers. A lone thread is on the host, where
// long rows suit the vector instructions.
const int PATCH_ROWS = THREADS == 1 ? 4 : 8;
const int PATCH_COLUMNS = THREADS == 1 ? 64 : 4;
const int PATCHES_ACROSS = TILE_COLUMNS / PATCH_COLUMNS;
const int PATCHES_OF_A_THREAD = TILE_ROWS / PATCH_ROWS * PATCHES_ACROSS / THREADS;

// Which index of a factor runs along its memory. Neighbouring threads read along it.
enum Along { TERMS, CELLS };

struct Tile {
    int first_row, first_column, rows, columns;
};

DEVICE int tiles_in(int rows, int columns) {
    return rounded_up(rows, TILE_ROWS) * rounded_up(columns, TILE_COLUMNS);
}

DEVICE Tile tile_of(int number, int rows, int columns) {
    const int across = rounded_up(columns, TILE_COLUMNS);
    const int row = number / across * TILE_ROWS, column = number % across * TILE_COLUMNS;
    return {row, column, min(rows - row, TILE_ROWS), min(columns - column, TILE_COLUMNS)};
}

// Its lines are padded, so that threads which write down a column reach different banks.
template <int SIZE>
struct alignas(16) Slab {
    float cells[SLAB][SIZE + 4];

    template <Along ALONG, class Factor>
    DEVICE void load(Factor factor, int first_cell, int cell_count, int first_term,
                     int term_count) {
        auto copy = [&](int cell, int term) {
            cells[term][cell] = factor(first_cell + cell, first_term + term);
        };
        if (cell_count == SIZE && term_count >= SLAB) return each<ALONG>(copy);
        each<ALONG>([&](int cell, int term) {
            if (cell < cell_count && term < term_count) copy(cell, term);
            else cells[term][cell] = 0.f;
        });
    }

    template <Along ALONG, class Visit>
    DEVICE void each(Visit visit) {
        const int inner_size = ALONG == TERMS ? SLAB : SIZE;
        const int inner_threads = THREADS < inner_size ? THREADS : inner_size;
        for (int outer = THREAD / inner_threads; outer < SLAB * SIZE / inner_size;
             outer += THREADS / inner_threads) {
            for (int inner = THREAD % inner_threads; inner < inner_size; inner += inner_threads) {
                if (ALONG == TERMS) visit(outer, inner);
                else visit(inner, outer);
            }
        }
    }
};

// For each cell of the tile, sums left(row, term) × right(column, term) over the terms from `first`
// to `end`, and calls store(row, column, sum).
template <Along LEFT, Along RIGHT, class Left, class Right, class Store>
DEVICE void multiply(Tile tile, int first, int end, Left left, Right right, Store store) {
    __shared__ Slab<TILE_ROWS> of_left;
    __shared__ Slab<TILE_COLUMNS> of_right;
    float sums[PATCHES_OF_A_THREAD][PATCH_ROWS][PATCH_COLUMNS] = {};
    for (int slab = first; slab < end; slab += SLAB) {
        of_left.load<LEFT>(left, tile.first_row, tile.rows, slab, end - slab);
        of_right.load<RIGHT>(right, tile.first_column, tile.columns, slab, end - slab);
        __syncthreads();
        for (int own = 0; own < PATCHES_OF_A_THREAD; own++) {
            const int patch = own * THREADS + THREAD;
            const int top = patch / PATCHES_ACROSS * PATCH_ROWS,
                      side = patch % PATCHES_ACROSS * PATCH_COLUMNS;
            if (top >= tile.rows) continue;
            UNROLLED
            for (int term = 0; term < SLAB; term++) {
                UNROLLED
                for (int row = 0; row < PATCH_ROWS; row++) {
                    const float factor = of_left.cells[term][top + row];
#pragma unroll
                    for (int column = 0; column < PATCH_COLUMNS; column++) {
                        float& sum = sums[own][row][column];
                        sum = fmaf(factor, of_right.cells[term][side + column], sum);
                    }
                }
            }
        }
        __syncthreads();
    }
    for (int own = 0; own < PATCHES_OF_A_THREAD; own++) {
        const int patch = own * THREADS + THREAD;
        const int top = patch / PATCHES_ACROSS * PATCH_ROWS,
                  side = patch % PATCHES_ACROSS * PATCH_COLUMNS;
#pragma unroll
        for (int row = 0; row < PATCH_ROWS; row++) {
#pragma unroll
            for (int column = 0; column < PATCH_COLUMNS; column++) {
                if (top + row >= tile.rows || side + column >= tile.columns) continue;
                store(tile.first_row + top + row, tile.first_column + side + column,
                      sums[own][row][column]);
            }
        }
    }
}
