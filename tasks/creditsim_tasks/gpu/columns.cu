// What a fit learns of each column from its own training rows: bins for the trees, and scaling for
// the dense learners. Both follow the processor's rules in `learners/columns`.
// `columns.py` launches the kernels. `common.cu` explains KERNEL, its item and its PART.

const int MAX_BINS = 255;
const int MISSING_BIN = 255;

struct Facts {
    double mean, variance;  // With the median in place of missing values.
    float median, commonest;
    int missing;
    int at_commonest;
    int bins;
    int usual;           // The bin of the commonest value, or MISSING_BIN if there is no value.
    int in_usual;        // The loans in that bin.
    int usual_is_alone;  // Whether it holds no other value.
};

struct Bins {
    u8* codes;  // Columns × loans. It is null for a dense learner.
    Facts* facts;
    float* lowest;  // Columns × MAX_BINS: the least training value in each bin.
    float* highest;
    u32* loans;  // Columns × MAX_BINS: the training loans in each bin.
    int rows, width;
};

struct Survey {
    Loans loans;
    Bins bins;
    u32* counts;  // Zeros, with room for each rank of each column.
    const i64* count_starts;
    int bin_limit;
};

// A column's loans in sorted order, as groups of equal values or as bins. Some may be empty.
struct Groups {
    const u32* ends;  // The loans in each group and in those before it.
    int count;

    DEVICE u32 loans() const { return count ? ends[count - 1] : 0; }

    DEVICE u32 start(int group) const { return group ? ends[group - 1] : 0; }

    DEVICE int holding(u32 position) const {
        int low = 0, high = count - 1;
        while (low < high) {
            const int middle = low + (high - low) / 2;
            if (ends[middle] > position) high = middle;
            else low = middle + 1;
        }
        return low;
    }
};

// Merges groups into at most `limit` bins of about equal size, of which the fullest group is one.
// It writes their ends, and gives their number.
DEVICE int merge(Groups groups, int occupied, int fullest, int limit, u32* ends) {
    int bins = 0;
    auto end_at = [&](u32 position) {
        if (position > (bins ? ends[bins - 1] : 0)) ends[bins++] = position;
    };
    if (occupied <= limit) {
        for (u32 at = 0; at < groups.loans(); at = ends[bins - 1]) {
            end_at(groups.ends[groups.holding(at)]);
        }
        return bins;
    }
    const u32 start = groups.start(fullest), end = groups.ends[fullest];
    const i64 others = groups.loans() - (end - start);
    for (int quantile = 1; quantile <= limit - 2; quantile++) {
        u32 position = (u32)((quantile * others + limit - 3) / (limit - 2)) - 1;
        if (position >= start) {
            end_at(start);
            end_at(end);
            position += end - start;
        }
        end_at(groups.ends[groups.holding(position)]);
    }
    end_at(groups.loans());
    return bins;
}

// Counts the loans at each rank, and turns the counts into the ends of groups, in place.
DEVICE Groups sorted_groups(const Column& column, int loans, u32* counts, int& occupied,
                            int& fullest) {
    __shared__ u32 unusual, stretch_loans[THREADS];
    __shared__ int nonempty;
    if (THREAD == 0) unusual = nonempty = 0;
    __syncthreads();
    // Most loans of a sparse column would queue at one counter, so that one is had by subtraction.
    u32 counted = 0;
    EACH(loan, loans) {
        const u32 rank = column.rank(loan);
        if (rank == column.usual_rank) continue;
        atomicAdd(&counts[rank], 1u);
        counted++;
    }
    atomicAdd(&unusual, counted);
    __syncthreads();
    if (THREAD == 0) counts[column.usual_rank] = loans - unusual;
    __syncthreads();

    // Each thread takes a stretch of the ranks.
    const int ranks = column.missing_rank, length = rounded_up(ranks, THREADS);
    const int first = min(THREAD * length, ranks), last = min(first + length, ranks);
    u32 sum = 0;
    int found = 0;
    u64 key = 0;
    for (int rank = first; rank < last; rank++) {
        if (!counts[rank]) continue;
        sum += counts[rank];
        found++;
        key = max(key, (u64)counts[rank] << 32 | ~(u32)rank);
    }
    stretch_loans[THREAD] = sum;
    atomicAdd(&nonempty, found);
    fullest = ~(u32)greatest_key(key);
    occupied = nonempty;
    sum = 0;
    for (int earlier = 0; earlier < THREAD; earlier++) sum += stretch_loans[earlier];
    for (int rank = first; rank < last; rank++) counts[rank] = sum += counts[rank];
    __syncthreads();
    return Groups{counts, ranks};
}

DEVICE void bin_column(const Survey& survey, const Column& column, Groups groups, int occupied,
                       int fullest) {
    __shared__ u32 fine_ends[MAX_BINS + 1], ends[MAX_BINS + 1];
    __shared__ float lowest[MAX_BINS + 1];
    Facts& facts = survey.bins.facts[PART];
    if (THREAD == 0) {
        const Groups fine = {fine_ends, merge(groups, occupied, fullest, MAX_BINS, fine_ends)};
        int largest = 0;
        for (int bin = 1; bin < fine.count; bin++) {
            if (fine_ends[bin] - fine.start(bin) > fine_ends[largest] - fine.start(largest))
                largest = bin;
        }
        const Groups bins = {ends, merge(fine, fine.count, largest, survey.bin_limit, ends)};
        facts.bins = bins.count;
        facts.usual = occupied ? bins.holding(groups.start(fullest)) : MISSING_BIN;
        facts.in_usual =
            occupied ? ends[facts.usual] - bins.start(facts.usual) : survey.loans.count;
        facts.usual_is_alone = facts.in_usual == facts.at_commonest;
    }
    __syncthreads();
    const Groups bins = {ends, facts.bins};
    EACH(bin, MAX_BINS + 1) {
        lowest[bin] = infinity();
        if (bin >= bins.count) continue;
        const int at = PART * MAX_BINS + bin;
        survey.bins.lowest[at] = lowest[bin] =
            column.value_of_rank(groups.holding(bins.start(bin)));
        survey.bins.highest[at] = column.value_of_rank(groups.holding(ends[bin] - 1));
        survey.bins.loans[at] = ends[bin] - bins.start(bin);
    }
    __syncthreads();
    auto code_of = [&](u32 rank) {
        if (rank == column.missing_rank) return MISSING_BIN;
        const float value = column.value_of_rank(rank);
        int code = 0;
        for (int stride = 128; stride; stride /= 2)
            code += lowest[code + stride] <= value ? stride : 0;
        return code;
    };
    const int usual_code = code_of(column.usual_rank);
    u8* codes = survey.bins.codes + (i64)PART * survey.bins.rows;
    EACH(loan, survey.loans.count) {
        const u32 rank = column.rank(loan);
        codes[loan] = rank == column.usual_rank ? usual_code : code_of(rank);
    }
}

DEVICE void measure_column(const Column& column, int loans, Facts& facts) {
    // The mean is within one deviation of the median, so moments about it lose no precision.
    const float median = facts.median;
    auto departure = [&](int loan) {
        const float value = column.value(loan);
        return value != value || value == median ? 0.0 : (double)value - median;
    };
    const double shift = ordered_sum(loans, departure) / loans;
    const double square = ordered_sum(loans, [&](int loan) {
        const double own = departure(loan);
        return own * own;
    });
    if (THREAD == 0) {
        facts.mean = median + shift;
        facts.variance = square / loans - shift * shift;
    }
}

// A part takes one column.
KERNEL(survey_columns, Survey) {
    if (PART >= item.loans.width) return;
    const Column column(item.loans, PART);
    const int loans = item.loans.count;
    int occupied, fullest;
    u32* counts = item.counts + item.count_starts[PART];
    const Groups groups = sorted_groups(column, loans, counts, occupied, fullest);
    Facts& facts = item.bins.facts[PART];
    if (THREAD == 0) {
        const u32 present = groups.loans();
        facts.missing = loans - present;
        if (present) {
            facts.commonest = column.value_of_rank(fullest);
            facts.at_commonest = groups.ends[fullest] - groups.start(fullest);
            facts.median = column.value_of_rank(groups.holding((present - 1) / 2)) * 0.5f +
                           column.value_of_rank(groups.holding(present / 2)) * 0.5f;
        }
    }
    __syncthreads();
    if (item.bins.codes) bin_column(item, column, groups, occupied, fullest);
    else measure_column(column, loans, facts);
}

// One input of a dense learner: a column with its gaps filled, or the flag of those gaps.
struct Input {
    double mean, inverse_sd;
    const float* lowest;  // With `scaling: quantile`, the least training value in each bin.
    const float* scores;
    float median;
    int column, flags_gaps;
    int bins;  // It is 0 unless the input is its bins' normal scores.
};

struct Scaled {
    Loans loans;
    const Input* inputs;
    float* rows;  // Loans × (inputs + 1). The last column holds ones, for intercepts and biases.
    int width;
};

DEVICE float normal_score(const Input& input, float value) {
    int bin = 0;
    for (int count = input.bins; count > 1; count -= count / 2)
        bin += input.lowest[bin + count / 2] <= value ? count / 2 : 0;
    return input.scores[bin];
}

DEVICE double standardised(const Loans& loans, const Input& input, int loan) {
    float value = Column(loans, input.column).value(loan);
    if (input.flags_gaps) value = value != value;
    else if (value != value) value = input.median;
    if (input.bins) value = normal_score(input, value);
    return (value - input.mean) * input.inverse_sd;
}

KERNEL(standardise_rows, Scaled) {
    EACH_ROW_OF_PART(loan, item.loans.count) {
        float* row = item.rows + (i64)loan * (item.width + 1);
        for (int at = 0; at < item.width; at++)
            row[at] = standardised(item.loans, item.inputs[at], loan);
        row[item.width] = 1.f;
    }
}
