// Reading a fit's loans from the one copy of the book.

// Each cell is the rank of its value among its feature's distinct values. A fit can then sort its
// own rows by counting ranks, and nothing that it learns depends on the other rows.
struct Book {
    const u32* ranks;     // Features × rows.
    const float* values;  // Each feature's distinct values in order, and then NaN.
    const i64* starts;    // Where each feature's values start, and where the last ends.
    const u32* usual;     // The rank that is commonest in the whole book. It only saves time.
    i64 rows;
};

struct Loans {
    Book book;
    const int* rows;
    const int* features;
    const float* levels;  // NaN for a number, or the code of the text level that a column flags.
    int count, width;
};

const float MISSING_LEVEL = -1.f;

// One column of some loans. A flag has the ranks 0 and 1, and no missing value.
class Column {
   public:
    DEVICE Column(const Loans& loans, int column) : rows(loans.rows), level(loans.levels[column]) {
        const Book& book = loans.book;
        const int feature = loans.features[column];
        ranks = book.ranks + feature * book.rows;
        values = book.values + book.starts[feature];
        missing_rank = is_flag() ? 2 : (u32)(book.starts[feature + 1] - book.starts[feature] - 1);
        usual_rank = is_flag() ? 0 : book.usual[feature];
    }

    DEVICE float value(int loan) const {
        const float stored = values[ranks[rows[loan]]];
        if (!is_flag()) return stored;
        return level == MISSING_LEVEL ? stored != stored : stored == level;
    }

    DEVICE u32 rank(int loan) const { return is_flag() ? (u32)value(loan) : ranks[rows[loan]]; }

    DEVICE float value_of_rank(u32 rank) const { return is_flag() ? (float)rank : values[rank]; }

    u32 missing_rank, usual_rank;

   private:
    DEVICE bool is_flag() const { return level == level; }

    const int* rows;
    float level;
    const u32* ranks;
    const float* values;
};
