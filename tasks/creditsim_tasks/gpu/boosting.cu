// Gradient boosting, by the rules of `learners/trees/boosting_kernel.py`.
//
// All the fits grow their trees together, a level at a time. A level takes three launches: count
// the histograms, choose the splits, and send the rows on. The step of a launch is the round. Many
// blocks share one fit's rows, so a few large fits fill a GPU as many small ones do.
//
// Nodes are numbered as in a heap, from 0. A column has a slot for each bin and one for missing
// values. Each row lists only its slots outside the usual bins, which follow by subtraction.
// `boosting.py` launches the kernels. `common.cu` explains KERNEL, its item and its PART.

const int TILE_SLOTS = 4096;  // Their sums fit the shared memory of any GPU.
const int ROWS_IN_A_CHUNK = 4096;
const int THREADS_TO_A_ROW = THREADS >= 64 ? 8 : THREADS > 1 ? 2 : 1;

// Sums of gradients and hessians, in multiples of the fit's `unit`.
struct Sums {
    i64 gradient, hessian;

    DEVICE Sums operator+(Sums other) const {
        return {gradient + other.gradient, hessian + other.hessian};
    }
    DEVICE Sums operator-(Sums other) const {
        return {gradient - other.gradient, hessian - other.hessian};
    }
};

// A node of the tree that is growing.
struct Branch {
    Sums total;
    float least_step, greatest_step;  // What the monotone splits above it allow.
    int start, end;                   // Its stretch of its level's list of rows.
    int lefts, rights;                // The rows that have been sent each way.
};

struct Boosting {
    Bins bins;
    const u8* defaults;
    const float* weights;  // In units.
    const i8* signs;
    const u8* usual_is_missing;
    const int* first_slots;    // Of each column, and last their number.
    const int* first_columns;  // Of each tile, and last their number.
    u32* offsets;              // Rows × (tiles + 1): where a row's slots in each tile start.
    u16* slots;                // Counted from the start of their tile.
    u32* slots_used;
    float* log_odds;
    Sums* derivatives;
    Sums* totals;  // For each round.
    u32* lists;    // Two lists of the rows, which the levels use in turn.
    Sums* histograms;
    Branch* branches;
    Node* nodes;
    u64 seed;
    float unit, starting_log_odds, learning_rate, gamma;
    float reg_lambda, reg_alpha, max_delta_step, min_child_weight;
    float subsample, colsample_bytree, colsample_bylevel, colsample_bynode;
    int tiles, rounds, max_depth;
};

DEVICE Node* tree_of(const Boosting& fit, int round) {
    return fit.nodes + ((i64)round << (fit.max_depth + 1));
}

DEVICE Sums* histogram_of(const Boosting& fit, int node) {
    return fit.histograms + (i64)node * fit.first_slots[fit.bins.width];
}

DEVICE u32* list_of(const Boosting& fit, int level) {
    return fit.lists + (i64)(level % 2) * fit.bins.rows;
}

DEVICE bool row_goes_left(const Boosting& fit, const Node& node, int row) {
    const int code = fit.bins.codes[(i64)node.feature * fit.bins.rows + row];
    const bool is_missing =
        fit.usual_is_missing[node.feature] && code == fit.bins.facts[node.feature].usual;
    return goes_left(is_missing ? MISSING_BIN : code, node);
}

DEVICE void add_to(Sums* sums, Sums more) {
    if (more.gradient) atomicAdd((u64*)&sums->gradient, (u64)more.gradient);
    if (more.hessian) atomicAdd((u64*)&sums->hessian, (u64)more.hessian);
}

KERNEL(list_slots, Boosting) {
    const Bins& bins = item.bins;
    EACH_ROW_OF_PART(row, bins.rows) {
        auto code_at = [&](int column) { return (int)bins.codes[(i64)column * bins.rows + row]; };
        u32 count = 0;
        for (int column = 0; column < bins.width; column++)
            count += code_at(column) != bins.facts[column].usual;
        u32 at = atomicAdd(item.slots_used, count);
        u32* offsets = item.offsets + (i64)row * (item.tiles + 1);
        for (int tile = 0; tile < item.tiles; tile++) {
            offsets[tile] = at;
            const int first = item.first_columns[tile];
            for (int column = first; column < item.first_columns[tile + 1]; column++) {
                const int code = code_at(column),
                          start = item.first_slots[column] - item.first_slots[first];
                if (code != bins.facts[column].usual)
                    item.slots[at++] = start + min(code, bins.facts[column].bins);
            }
        }
        offsets[item.tiles] = at;
        item.log_odds[row] = item.starting_log_odds;
    }
}

// Adds the last tree to the log odds, and takes the derivatives for the next. A part takes a chunk.
KERNEL(start_round, Boosting) {
    __shared__ Sums total;
    const int rows = item.bins.rows, chunks = rounded_up(rows, ROWS_IN_A_CHUNK);
    if (step >= item.rounds || PART >= chunks) return;
    if (THREAD == 0) total = {0, 0};
    __syncthreads();
    const u64 key = random_bits(random_bits(item.seed, step), 0);
    Sums sum = {0, 0};
    for (int row = PART * ROWS_IN_A_CHUNK + THREAD; row < min(rows, (PART + 1) * ROWS_IN_A_CHUNK);
         row += THREADS) {
        if (step) {
            const Node* tree = tree_of(item, step - 1);
            const Node* node = tree;
            while (node->left) node = tree + node->left + !row_goes_left(item, *node, row);
            item.log_odds[row] += node->value;
        }
        const bool is_drawn = (float)(random_bits(key, row) >> 40) < item.subsample * (1 << 24);
        const float weight = is_drawn ? item.weights[row] : 0.f;
        const Chances<float> chances = chances_of(item.log_odds[row]);
        const Sums own = {
            (i64)rintf((item.defaults[row] ? -chances.survival : chances.pd) * weight),
            (i64)ceilf(chances.pd * chances.survival * weight),
        };
        item.derivatives[row] = own;
        item.lists[row] = row;
        sum = sum + own;
    }
    add_to(&total, sum);
    __syncthreads();
    if (THREAD == 0) add_to(&item.totals[step], total);
    const int slots = item.first_slots[item.bins.width];
    for (int slot = PART * THREADS + THREAD; slot < slots; slot += chunks * THREADS)
        item.histograms[slot] = {0, 0};
}

struct Stretch {
    int start, end;
    bool is_counted;  // Of two siblings only the smaller is. The other is their parent less it.
};

// Gives the rows of a node whose parent has sent them on. It is empty if the tree lacks the node.
DEVICE Stretch stretch_of(const Boosting& fit, const Node* tree, int node) {
    if (node == 0) return {0, fit.bins.rows, true};
    if (!tree[(node - 1) / 2].left) return {0, 0, false};
    const Branch& parent = fit.branches[(node - 1) / 2];
    const int middle = parent.start + parent.lefts;
    const bool left_is_smaller = parent.lefts <= parent.rights;
    return node % 2 ? Stretch{parent.start, middle, left_is_smaller}
                    : Stretch{middle, parent.end, !left_is_smaller};
}

// Shared memory holds only the low 32 bits of a sum. They start half way, so that a carry is rare,
// and a carry goes straight to the histogram.
const u32 HALF_WAY = 1u << 31;

DEVICE void add_with_carry(u32* low, i64* sum, i64 value) {
    const u32 before = atomicAdd(low, (u32)value);
    const i64 carried = (value >> 32) + (before + (u32)value < before);
    if (carried) atomicAdd((u64*)sum, (u64)carried << 32);
}

// A part takes a chunk of the level's list, whichever nodes lie in it.
KERNEL(count_histograms, Boosting) {
    __shared__ u32 gradients[TILE_SLOTS], hessians[TILE_SLOTS];
    if (step >= item.rounds || level >= item.max_depth) return;
    const u32* rows = list_of(item, level);
    for (int node = (1 << level) - 1; node < (2 << level) - 1; node++) {
        const Stretch stretch = stretch_of(item, tree_of(item, step), node);
        const int start = max(stretch.start, PART * ROWS_IN_A_CHUNK);
        const int end = min(stretch.end, (PART + 1) * ROWS_IN_A_CHUNK);
        if (!stretch.is_counted || start >= end) continue;
        for (int tile = 0; tile < item.tiles; tile++) {
            const int first = item.first_slots[item.first_columns[tile]];
            const int size = item.first_slots[item.first_columns[tile + 1]] - first;
            Sums* histogram = histogram_of(item, node) + first;
            EACH(slot, size) gradients[slot] = hessians[slot] = HALF_WAY;
            __syncthreads();
            for (int at = start + THREAD / THREADS_TO_A_ROW; at < end;
                 at += THREADS / THREADS_TO_A_ROW) {
                const Sums own = item.derivatives[rows[at]];
                const u32* offsets = item.offsets + (i64)rows[at] * (item.tiles + 1) + tile;
                const u32 last = own.hessian ? offsets[1] : 0;
                for (u32 cell = offsets[0] + THREAD % THREADS_TO_A_ROW; cell < last;
                     cell += THREADS_TO_A_ROW) {
                    const int slot = item.slots[cell];
                    add_with_carry(&gradients[slot], &histogram[slot].gradient, own.gradient);
                    add_with_carry(&hessians[slot], &histogram[slot].hessian, own.hessian);
                }
            }
            __syncthreads();
            // Each thread reads the slots that it clears next, so no barrier is needed between.
            EACH(slot, size)
                add_to(&histogram[slot],
                       {(i64)gradients[slot] - HALF_WAY, (i64)hessians[slot] - HALF_WAY});
        }
    }
}

DEVICE bool is_heavy_enough(const Boosting& fit, Sums sums) {
    return sums.hessian * fit.unit >= fit.min_child_weight;
}

// The change in log odds that is best for a leaf, before the learning rate.
DEVICE float best_step(const Boosting& fit, const Branch& branch, Sums sums) {
    float size = 0.f;
    if (is_heavy_enough(fit, sums)) {
        const float pull = fabsf(sums.gradient * fit.unit) - fit.reg_alpha;
        size = max(pull, 0.f) / (sums.hessian * fit.unit + fit.reg_lambda);
    }
    if (fit.max_delta_step > 0) size = min(size, fit.max_delta_step);
    return min(max(sums.gradient > 0 ? -size : size, branch.least_step), branch.greatest_step);
}

// Twice the fall in the penalised loss that a leaf with this step brings.
DEVICE float score_of(const Boosting& fit, Sums sums, float step) {
    const float squared = (sums.hessian * fit.unit + fit.reg_lambda) * step * step;
    return -(2 * (sums.gradient * fit.unit) * step + squared + 2 * fit.reg_alpha * fabsf(step));
}

struct Split {
    float score;
    int feature, last_left_bin;
    bool missing_left;
    Sums left;
};

// Improves `best`. Among equal scores the first wins: thresholds go upward with missing values on
// the right, and then downward with them on the left.
DEVICE void search_column(const Boosting& fit, const Branch& branch, int column, const Sums* slots,
                          Split& best) {
    const int bins = fit.bins.facts[column].bins, usual = fit.bins.facts[column].usual,
              sign = fit.signs[column];
    Sums listed = {0, 0};
    for (int slot = 0; slot <= bins; slot++) listed = listed + slots[slot];
    if (!is_heavy_enough(fit, listed)) return;
    const bool usual_is_missing = fit.usual_is_missing[column];
    const Sums in_usual = branch.total - listed,
               missing = usual_is_missing ? in_usual : slots[bins];
    auto in_bin = [&](int bin) {
        return bin == usual && !usual_is_missing ? in_usual : slots[bin];
    };
    auto consider = [&](Sums left, int last_left_bin, bool missing_left) {
        const Sums right = branch.total - left;
        if (!is_heavy_enough(fit, left) || !is_heavy_enough(fit, right)) return;
        const float left_step = best_step(fit, branch, left),
                    right_step = best_step(fit, branch, right);
        const float score = score_of(fit, left, left_step) + score_of(fit, right, right_step);
        if (score > best.score && sign * (right_step - left_step) >= 0) {
            best = {score, column, last_left_bin, missing_left, left};
        }
    };
    Sums left = {0, 0};
    for (int bin = 0; bin < bins; bin++) {
        const Sums here = in_bin(bin);
        if (here.hessian) consider(left = left + here, bin, false);
    }
    left = branch.total;
    for (int bin = missing.hessian ? bins - 1 : 0; bin > 0; bin--) {
        const Sums here = in_bin(bin);
        if (here.hessian) consider(left = left - here, bin - 1, true);
    }
}

// A tree draws its columns, a level draws from those, and a node from the level's.
DEVICE bool is_drawn(const Boosting& fit, int column, int round, int level, int node) {
    int place = column, count = fit.bins.width;
    auto is_kept = [&](float share, u64 stream) {
        if (share >= 1) return true;
        place = shuffled(place, count, random_bits(random_bits(fit.seed, round), stream));
        count = max(1, (int)(share * count));
        return place < count;
    };
    return is_kept(fit.colsample_bytree, 1) && is_kept(fit.colsample_bylevel, 2 + 2 * level) &&
           is_kept(fit.colsample_bynode, 3 + 2 * node);
}

// XGBoost sends right the values from the next bin's start on, so this lies just below that.
DEVICE double threshold_of(const Boosting& fit, const Split& split) {
    const Facts& facts = fit.bins.facts[split.feature];
    int next = split.last_left_bin + 1;
    next += fit.usual_is_missing[split.feature] && next == facts.usual;
    const int first = split.feature * MAX_BINS;
    const double greatest = fit.bins.highest[first + split.last_left_bin];
    const double cut = next < facts.bins
                           ? fit.bins.lowest[first + next]
                           : (float)fmin(greatest + fabs(greatest) + 1e-5, 3.4028234663852886e38);
    return cut - fmax(fabs(cut) * 1e-12, 1e-300);
}

DEVICE void make_children(const Boosting& fit, Node* tree, int node, const Branch& branch,
                          const Split& split) {
    tree[node].threshold = threshold_of(fit, split);
    tree[node].feature = split.feature;
    tree[node].left = 2 * node + 1;
    tree[node].last_left_bin = split.last_left_bin;
    tree[node].missing_left = split.missing_left;
    // Below a monotone split, no leaf may cross the middle between the two sides' steps.
    const Sums right = branch.total - split.left;
    const float middle = (best_step(fit, branch, split.left) + best_step(fit, branch, right)) / 2;
    for (int side = 0; side < 2; side++) {
        const int sign = side ? fit.signs[split.feature] : -fit.signs[split.feature];
        const Branch child = {
            side ? right : split.left,
            sign > 0 ? middle : branch.least_step,
            sign < 0 ? middle : branch.greatest_step,
        };
        fit.branches[2 * node + 1 + side] = child;
        tree[2 * node + 1 + side].value = fit.learning_rate * best_step(fit, child, child.total);
    }
}

// A part takes one node of the level, and a thread one column at a time.
KERNEL(choose_splits, Boosting) {
    if (step >= item.rounds || level >= item.max_depth) return;
    const int node = (1 << level) - 1 + PART, slots = item.first_slots[item.bins.width];
    Node* tree = tree_of(item, step);
    const Stretch stretch = stretch_of(item, tree, node);
    if (stretch.start == stretch.end) return;
    Branch branch = node ? item.branches[node] : Branch{item.totals[step], -infinity(), infinity()};
    branch.start = stretch.start;
    branch.end = stretch.end;
    Sums* histogram = histogram_of(item, node);
    if (!stretch.is_counted) {
        const Sums* parent = histogram_of(item, (node - 1) / 2);
        const Sums* sibling = histogram_of(item, node % 2 ? node + 1 : node - 1);
        EACH(slot, slots) histogram[slot] = parent[slot] - sibling[slot];
    }
    __syncthreads();

    const float own_step = best_step(item, branch, branch.total),
                unsplit = score_of(item, branch.total, own_step);
    if (THREAD == 0) {
        item.branches[node] = branch;
        tree[node].value = item.learning_rate * own_step;
    }
    Split best = {unsplit + 1e-6f, -1};  // XGBoost asks for this much, whatever gamma is.
    EACH(column, item.bins.width) {
        if (!is_drawn(item, column, step, level, node)) continue;
        search_column(item, branch, column, histogram + item.first_slots[column], best);
    }
    const u64 key = best.feature >= 0 && best.score - unsplit >= item.gamma
                        ? key_of(best.score, best.feature)
                        : 0;
    const u64 greatest = greatest_key(key);
    if (!greatest) return;
    if (key == greatest) make_children(item, tree, node, branch, best);
    if (level + 1 < item.max_depth) {
        Sums* children = histogram_of(item, 2 * node + 1);
        EACH(slot, 2 * slots) children[slot] = {0, 0};
    }
}

// Copies each split node's rows to the next level's list, those that go left from the front and the
// others from the back. A part takes a chunk, and claims room for it in one step.
KERNEL(send_rows_on, Boosting) {
    __shared__ int counts[2], claimed[2];
    __shared__ u16 places[ROWS_IN_A_CHUNK];  // Twice a row's place on its side, plus the side.
    if (step >= item.rounds || level + 1 >= item.max_depth) return;
    const u32* rows = list_of(item, level);
    u32* sorted = list_of(item, level + 1);
    for (int node = (1 << level) - 1; node < (2 << level) - 1; node++) {
        if (!tree_of(item, step)[node].left) continue;
        const Node split = tree_of(item, step)[node];
        Branch& branch = item.branches[node];
        const int start = max(branch.start, PART * ROWS_IN_A_CHUNK);
        const int size = min(branch.end, (PART + 1) * ROWS_IN_A_CHUNK) - start;
        if (size <= 0) continue;
        if (THREAD == 0) counts[0] = counts[1] = 0;
        __syncthreads();
        EACH(at, size) {
            const int side = !row_goes_left(item, split, rows[start + at]);
            places[at] = 2 * atomicAdd(&counts[side], 1) + side;
        }
        __syncthreads();
        if (THREAD == 0) {
            claimed[0] = atomicAdd(&branch.lefts, counts[0]);
            claimed[1] = atomicAdd(&branch.rights, counts[1]);
        }
        __syncthreads();
        EACH(at, size) {
            const int side = places[at] % 2, place = claimed[side] + places[at] / 2;
            sorted[side ? branch.end - 1 - place : branch.start + place] = rows[start + at];
        }
    }
}
