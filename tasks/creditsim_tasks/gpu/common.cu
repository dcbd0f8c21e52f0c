// What all the kernels are written with. The same source builds for a GPU and for the host.
//
// A launch works on a table of items, usually one for each fit. Each item gets the same number of
// blocks, its parts, and a part that the item has no use for returns at once.
//
// A fit has the same bits in any batch, with any number of threads and on any device, because:
//   - a sum that threads share is of integers, whose order cannot matter;
//   - a sum of floats has an order that the fit's own sizes decide;
//   - every operation is one that IEEE 754 rounds exactly. The compilers fuse none by themselves,
//     and `exponential` and `logarithm` stand in for the libraries' functions.

typedef unsigned char u8;
typedef signed char i8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#ifdef __CUDACC__

#define DEVICE __device__ __forceinline__
#define UNROLLED _Pragma("unroll")
#define THREAD ((int)threadIdx.x)
#define PART ((int)blockIdx.x)
#define THREADS_LAUNCHED ((int)blockDim.x)
#define KERNEL(name, Item)                                          \
    DEVICE void name##_block(const Item item, int step, int level); \
    extern "C" __global__ void __launch_bounds__(THREADS)           \
        name(const Item* items, int step, int level) {              \
        name##_block(items[blockIdx.y], step, level);               \
    }                                                               \
    DEVICE void name##_block(const Item item, int step, int level)

#endif  // host.cu defines the same for the host.

// The block's threads share out the numbers below `end`.
#define EACH(i, end) for (int i = THREAD; i < (end); i += THREADS_LAUNCHED)

const int ROWS_IN_A_PART = 256;

// Sends each thread to its share of this part's rows.
#define EACH_ROW_OF_PART(row, rows)                                                                \
    for (int row = PART * ROWS_IN_A_PART + THREAD; row < min((rows), (PART + 1) * ROWS_IN_A_PART); \
         row += THREADS)

DEVICE int rounded_up(int count, int size) { return (count + size - 1) / size; }

DEVICE float infinity() { return __int_as_float(0x7F800000); }

// ---- Arithmetic

// Taylor's series, once a power of two is taken out. It saturates, and passes NaN on.
DEVICE float exponential(float x) {
    if (x != x) return x;
    x = fminf(fmaxf(x, -80.f), 80.f);
    float twos = rintf(x * 1.44269504f);
    float rest = fmaf(twos, 2.12194440e-4f, fmaf(twos, -0.693359375f, x));
    float sum = 1.f;
#pragma unroll
    for (int n = 7; n > 0; n--) sum = fmaf(sum, rest * (1.f / n), 1.f);
    return sum * __int_as_float(((int)twos + 127) << 23);
}

DEVICE double exponential(double x) {
    if (x != x) return x;
    x = fmin(fmax(x, -700.0), 700.0);
    double twos = rint(x * 1.4426950408889634);
    double rest = fma(twos, -1.9082149292705877e-10, fma(twos, -0.6931471803691238, x));
    double sum = 1.0;
#pragma unroll
    for (int n = 13; n > 0; n--) sum = fma(sum, rest * (1.0 / n), 1.0);
    return sum * __longlong_as_double(((i64)twos + 1023) << 52);
}

// The logarithm of (1 + z) / (1 - z), for z within a third of zero.
template <class Real>
DEVICE Real logarithm_of_ratio(Real z) {
    Real sum = 0;
#pragma unroll
    for (int n = sizeof(Real) == 4 ? 13 : 33; n > 0; n -= 2) sum = sum * (z * z) + Real(2) / n;
    return sum * z;
}

// The logarithm of a positive number.
DEVICE float logarithm(float x) {
    int twos = (__float_as_int(x) - 0x3F3504F3) >> 23;  // What is left lies between √½ and √2.
    float rest = __int_as_float(__float_as_int(x) - twos * (1 << 23));
    return fmaf((float)twos, 0.693147181f, logarithm_of_ratio((rest - 1.f) / (rest + 1.f)));
}

// The chances of default and of survival, each precise however small it is.
template <class Real>
struct Chances {
    Real pd, survival;
};

template <class Real>
DEVICE Chances<Real> chances_of(Real log_odds) {
    Real odds = exponential(log_odds < 0 ? log_odds : -log_odds);
    Real greater = 1 / (1 + odds), lesser = odds * greater;
    return log_odds < 0 ? Chances<Real>{lesser, greater} : Chances<Real>{greater, lesser};
}

// ---- What a block's threads do together. Every thread must make the call.

const int LANES = 256;

// Sums `term(i)` for i below `count`, in an order that does not depend on the number of threads.
template <class Term>
DEVICE double ordered_sum(int count, Term term) {
    __shared__ double lanes[LANES], total;
    const int used = min(count, LANES);
    EACH(lane, used) {
        double sum = 0;
        for (int i = lane; i < count; i += LANES) sum += term(i);
        lanes[lane] = sum;
    }
    __syncthreads();
    if (THREAD == 0) {
        double sum = 0;
        for (int lane = 0; lane < used; lane++) sum += lanes[lane];
        total = sum;
    }
    __syncthreads();
    return total;
}

// Gives the greatest of the threads' keys.
DEVICE u64 greatest_key(u64 key) {
    __shared__ u64 greatest;
    __syncthreads();
    if (THREAD == 0) greatest = 0;
    __syncthreads();
    if (key) atomicMax(&greatest, key);
    __syncthreads();
    return greatest;
}

// A key above zero that orders by score, and among equal scores puts the earliest position on top.
DEVICE u64 key_of(float score, int position) {
    u32 bits = __float_as_int(score);
    return (u64)(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | ~(u32)position;
}

// ---- Random numbers. Each is a function of a key and a number, so any thread can draw any.

// SplitMix64's output at this step.
DEVICE u64 random_bits(u64 key, u64 number) {
    u64 bits = key + (number + 1) * 0x9E3779B97F4A7C15ull;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBull;
    return bits ^ bits >> 31;
}

DEVICE int random_below(int count, u64 key, u64 number) {
    return (int)((random_bits(key, number) >> 24) % (u32)count);
}

// Where `position` goes in a random order of `count` things. A Feistel network shuffles the numbers
// below a power of four, and is applied again to any result that is too large.
DEVICE int shuffled(int position, int count, u64 key) {
    int half = 2;
    while ((1ll << 2 * half) < count) half++;
    const u32 mask = (1u << half) - 1;
    u32 place = position;
    do {
        u32 high = place >> half, low = place & mask;
        for (int round = 0; round < 8; round++) {
            u32 mixed = (high + (u32)random_bits(key, (u64)round << 32 | low)) & mask;
            high = low;
            low = mixed;
        }
        place = high << half | low;
    } while (place >= (u32)count);
    return place;
}
