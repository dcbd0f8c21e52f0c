// CART and the random forest, by the rules of `learners/trees/forest_kernel.py`.
//
// A block grows one tree, depth first. At each node it fills the histograms of a group of drawn
// features in shared memory, a warp to a feature, and then one thread searches each. A node's
// random numbers depend only on its path, so a shallower tree is the deeper one cut short.
// `forest.py` launches the kernels. `common.cu` explains KERNEL, its item and its PART.

const int MAX_GROUP = 32;
const int GROUP_SLOTS = 1024;
const int WARP = THREADS >= 64 ? 32 : THREADS > 1 ? 2 : 1;

struct Forest {
    Bins bins;
    const u8* defaults;
    const i64* weights;  // On a grid of integers. It is null where all are 1.
    u32* scratch;        // For each tree of a wave, three numbers a loan.
    Node* nodes;
    u64 seed;
    i64 nodes_per_tree;
    int trees, trees_in_a_wave;
    int draws;  // The size of the bootstrap sample, or 0 for no bootstrap.
    int max_depth, min_samples_split, min_samples_leaf, max_features, entropy;
};

struct Tally {
    i64 weight, defaulted;
    int loans;

    DEVICE Tally operator+(Tally other) const {
        return {weight + other.weight, defaulted + other.defaulted, loans + other.loans};
    }
    DEVICE Tally operator-(Tally other) const {
        return {weight - other.weight, defaulted - other.defaulted, loans - other.loans};
    }
};

// A sum of 64 bits in shared memory, where only an addition of 32 bits is a single instruction.
struct WideSum {
    u32 low, high;

    DEVICE void add(u64 value) {
        const u32 before = atomicAdd(&low, (u32)value);
        const u32 carried = (u32)(value >> 32) + (before + (u32)value < before);
        if (carried) atomicAdd(&high, carried);
    }
    DEVICE i64 sum() const { return (i64)high << 32 | low; }
};

struct SharedTally {
    WideSum weight, defaulted;
    int loans;

    DEVICE void add(Tally tally) {
        atomicAdd(&loans, tally.loans);
        weight.add(tally.weight);
        if (tally.defaulted) defaulted.add(tally.defaulted);
    }
    DEVICE Tally sum() const { return {weight.sum(), defaulted.sum(), loans}; }
};

// A node that has yet to be searched. Its rows lie together in one of the tree's two lists.
struct OpenNode {
    Tally total;
    u64 key;
    int node, depth, start;
};

struct Cut {
    u64 key;  // It is 0 while none has been found.
    Tally left;
    int feature, last_left_bin, next_bin;
    bool missing_left;
};

DEVICE Tally tally_of(const Forest& forest, const u32* times, int row) {
    const i64 weight = forest.weights ? times[row] * forest.weights[row] : times[row];
    return {weight, forest.defaults[row] ? weight : 0, 1};
}

DEVICE float negative_entropy(Tally side) {
    auto term = [&](i64 part) {
        return part ? part * logarithm((float)part / (float)side.weight) : 0.f;
    };
    return term(side.defaulted) + term(side.weight - side.defaulted);
}

// It ranks a node's splits as the fall in impurity does. Gini's is in the form that cancels least.
DEVICE float merit_of(Tally left, Tally right, bool entropy) {
    if (entropy) return negative_entropy(left) + negative_entropy(right);
    const float left_weight = left.weight, right_weight = right.weight;
    const float gap = left.defaulted / left_weight - right.defaulted / right_weight;
    return gap * gap * (left_weight * right_weight);
}

// Improves `best` with the splits of one feature, whose slots are its bins and then the missing
// values. It says whether the feature varies in this node.
DEVICE bool search_feature(const Forest& forest, int feature, int drawn, const SharedTally* slots,
                           Tally total, Cut& best) {
    const int bins = forest.bins.facts[feature].bins, usual = forest.bins.facts[feature].usual;
    Tally in_usual = total;
    for (int slot = 0; slot <= bins; slot++) {
        if (slots[slot].loans) in_usual = in_usual - slots[slot].sum();
    }
    if (in_usual.loans == total.loans) return false;
    const Tally missing = slots[bins].sum();
    bool varies = true;
    for (int missing_left = 0; missing_left <= (missing.loans > 0); missing_left++) {
        Tally left = missing_left ? missing : Tally{0, 0, 0};
        int previous = -1;
        // The step to the last slot parts all values from the missing ones.
        for (int slot = 0; slot <= bins - missing_left; slot++) {
            if (!(slot == usual ? in_usual.loans : slots[slot].loans)) continue;
            const Tally here = slot == usual ? in_usual : slots[slot].sum(), right = total - left;
            if (here.loans == total.loans) varies = false;
            if (previous >= 0 && min(left.loans, right.loans) >= forest.min_samples_leaf) {
                const u64 key = key_of(merit_of(left, right, forest.entropy), drawn);
                const bool side = missing.loans ? missing_left : left.loans > right.loans;
                if (key > best.key) best = {key, left, feature, previous, slot, side};
            }
            left = left + here;
            previous = slot;
        }
    }
    return varies;
}

// Gives each thread the best split among the features that it has searched.
DEVICE Cut search_node(const Forest& forest, const OpenNode& open, const u32* rows,
                       const u32* times) {
    __shared__ SharedTally slots[GROUP_SLOTS];
    __shared__ int features[MAX_GROUP], sizes[MAX_GROUP], starts[MAX_GROUP + 1], members, varying;
    const Bins& bins = forest.bins;
    Cut best = {};
    if (THREAD == 0) varying = 0;
    for (int drawn = 0; drawn < bins.width;) {
        // As in scikit-learn, constant features use up draws, until one that varies is found.
        __syncthreads();
        if (drawn >= forest.max_features && varying) break;
        const int wanted = min(max(forest.max_features - drawn, 1), MAX_GROUP);
        EACH(member, wanted) {
            features[member] = shuffled(drawn + member, bins.width, open.key);
            const Facts& facts = bins.facts[features[member]];
            sizes[member] = facts.in_usual < bins.rows ? facts.bins + 1 : 0;
        }
        __syncthreads();
        if (THREAD == 0) {
            int count = starts[0] = 0;
            for (; count < wanted && starts[count] + sizes[count] <= GROUP_SLOTS; count++) {
                starts[count + 1] = starts[count] + sizes[count];
            }
            members = count;
        }
        __syncthreads();
        const int group = members;
        EACH(slot, starts[group]) slots[slot] = {};
        __syncthreads();
        for (int member = THREAD / WARP; member < group; member += THREADS_LAUNCHED / WARP) {
            if (!sizes[member]) continue;
            const u8* codes = bins.codes + (i64)features[member] * bins.rows;
            const int usual = bins.facts[features[member]].usual, last = sizes[member] - 1;
            SharedTally* own = slots + starts[member];
            for (int at = THREAD % WARP; at < open.total.loans; at += WARP) {
                const int row = rows[at], code = codes[row];
                // The usual bin follows by subtraction.
                if (code != usual) own[min(code, last)].add(tally_of(forest, times, row));
            }
        }
        __syncthreads();
        EACH(member, group) {
            const SharedTally* own = slots + starts[member];
            if (sizes[member] &&
                search_feature(forest, features[member], drawn + member, own, open.total, best)) {
                atomicAdd(&varying, 1);
            }
        }
        drawn += group;
    }
    return best;
}

// Sets how often each loan is drawn, lists those that are, and gives their tally.
DEVICE Tally draw_sample(const Forest& forest, u64 key, u32* times, u32* rows) {
    __shared__ SharedTally total;
    __shared__ int listed;
    const int loans = forest.bins.rows;
    auto counts = [&](int row) { return !forest.weights || forest.weights[row] > 0; };
    if (THREAD == 0) total = {}, listed = 0;
    EACH(row, loans) times[row] = !forest.draws && counts(row);
    __syncthreads();
    EACH(draw, forest.draws) {
        int row;
        u64 attempt = 0;
        do row = random_below(loans, key, attempt++ << 32 | draw);
        while (!counts(row));
        atomicAdd(&times[row], 1u);
    }
    __syncthreads();
    Tally own = {0, 0, 0};
    EACH(row, loans) {
        if (!times[row]) continue;
        rows[atomicAdd(&listed, 1)] = row;
        own = own + tally_of(forest, times, row);
    }
    total.add(own);
    __syncthreads();
    return total.sum();
}

// The step is the number of the wave, and a part grows one of its trees. Any whole number of
// warps will do for a block.
KERNEL(grow_trees, Forest) {
    // The smaller child goes on top, so each place on the stack halves the rows.
    __shared__ OpenNode stack[34];
    __shared__ int sent[2];
    const int tree = step * item.trees_in_a_wave + PART, loans = item.bins.rows;
    if (PART >= item.trees_in_a_wave || tree >= item.trees) return;
    u32* times = item.scratch + (i64)PART * 3 * loans;
    auto list_at = [&](int depth) { return times + (i64)(1 + depth % 2) * loans; };
    Node* nodes = item.nodes + tree * item.nodes_per_tree;
    const u64 key = random_bits(item.seed, tree);
    const Tally all = draw_sample(item, random_bits(key, 0), times, list_at(0));
    if (THREAD == 0) stack[0] = {all, random_bits(key, 1), 0, 0, 0};

    for (int pending = 1, grown = 1; pending;) {
        __syncthreads();
        const OpenNode open = stack[--pending];
        const Tally total = open.total;
        Node& node = nodes[open.node];
        if (THREAD == 0) node.value = (float)total.defaulted / (float)total.weight;
        const bool is_pure = total.defaulted == 0 || total.defaulted == total.weight;
        const bool too_few = total.loans < max(item.min_samples_split, 2 * item.min_samples_leaf);
        if (open.depth >= item.max_depth || is_pure || too_few) continue;
        const u32* rows = list_at(open.depth) + open.start;
        const Cut cut = search_node(item, open, rows, times);
        const u64 best = greatest_key(cut.key);
        if (!best) continue;

        if (cut.key == best) {
            const int first = cut.feature * MAX_BINS;
            const bool is_last = cut.next_bin == item.bins.facts[cut.feature].bins;
            const double above = is_last ? infinity() : item.bins.lowest[first + cut.next_bin];
            node.threshold = (item.bins.highest[first + cut.last_left_bin] + above) / 2;
            node.feature = cut.feature;
            node.left = grown;
            node.last_left_bin = cut.last_left_bin;
            node.missing_left = cut.missing_left;
            // Numbers this high are none that `shuffled` draws with the same key.
            const u64 left_key = random_bits(open.key, 1ull << 40),
                      right_key = random_bits(open.key, 1ull << 41);
            const int depth = open.depth + 1, middle = open.start + cut.left.loans;
            const bool left_is_smaller = 2 * cut.left.loans < total.loans;
            stack[pending + left_is_smaller] = {cut.left, left_key, grown, depth, open.start};
            stack[pending + !left_is_smaller] = {total - cut.left, right_key, grown + 1, depth,
                                                 middle};
            sent[0] = sent[1] = 0;
        }
        __syncthreads();
        pending += 2;
        grown += 2;
        if (open.depth + 1 == item.max_depth) continue;
        const Node split = {0, 0, node.feature, 0, node.last_left_bin, node.missing_left};
        const u8* codes = item.bins.codes + (i64)split.feature * loans;
        u32* sorted = list_at(open.depth + 1) + open.start;
        EACH(at, total.loans) {
            const u32 row = rows[at];
            if (goes_left(codes[row], split)) sorted[atomicAdd(&sent[0], 1)] = row;
            else sorted[total.loans - 1 - atomicAdd(&sent[1], 1)] = row;
        }
    }
}
