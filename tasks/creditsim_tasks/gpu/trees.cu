// The nodes that forests and boosting grow, and the kernel that sums each loan's leaves.

// A node's right child follows its left one.
struct Node {
    double threshold;  // Greater values go right.
    float value;
    int feature;
    int left;  // It is 0 for a leaf.
    u8 last_left_bin, missing_left;
};

DEVICE bool goes_left(int code, const Node& node) {
    return code == MISSING_BIN ? node.missing_left : code <= node.last_left_bin;
}

struct Walk {
    Loans loans;
    const Node* nodes;
    const float* omitted;  // For each column, a value that counts as missing. It may be null.
    double* sums;          // For each loan, of the values where it stands in the trees.
    i64 nodes_per_tree;
    int trees, depth;  // Both may be less than were grown: one fit answers a whole grid.
};

KERNEL(sum_leaves, Walk) {
    EACH_ROW_OF_PART(loan, item.loans.count) {
        double sum = 0;
        for (int tree = 0; tree < item.trees; tree++) {
            const Node* nodes = item.nodes + tree * item.nodes_per_tree;
            const Node* node = nodes;
            for (int depth = 0; node->left && depth < item.depth; depth++) {
                const float value = Column(item.loans, node->feature).value(loan);
                const bool is_missing =
                    value != value || (item.omitted && value == item.omitted[node->feature]);
                const bool is_right = is_missing ? !node->missing_left : value > node->threshold;
                node = nodes + node->left + is_right;
            }
            sum += node->value;
        }
        item.sums[loan] = sum;
    }
}
