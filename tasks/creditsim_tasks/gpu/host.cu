// CUDA's words for a C++ compiler, so that tests can run the kernels without a GPU.
//
// Blocks run one after another, each on THREADS threads. One is quick, and more can show a race.

#include <algorithm>
#include <atomic>
#include <barrier>
#include <bit>
#include <cmath>
#include <thread>
#include <vector>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

using std::max;
using std::min;

#define DEVICE inline
#define UNROLLED _Pragma("GCC unroll 16")
#define THREADS_LAUNCHED THREADS
#define __shared__ static
#define __int_as_float(bits) std::bit_cast<float>((int)(bits))
#define __float_as_int(value) std::bit_cast<int>((float)(value))
#define __longlong_as_double(bits) std::bit_cast<double>((long long)(bits))

#if THREADS == 1
static int PART;
static const int THREAD = 0;
static void __syncthreads() {}
#else
static thread_local int PART, THREAD;
static std::barrier block_barrier(THREADS);
static void __syncthreads() { block_barrier.arrive_and_wait(); }
#endif

template <class T>
T atomicAdd(T* sum, T value) {
    if (THREADS > 1) return std::atomic_ref(*sum).fetch_add(value, std::memory_order_relaxed);
    T before = *sum;
    *sum += value;
    return before;
}

template <class T>
void atomicMax(T* greatest, T value) {
    std::atomic_ref shared(*greatest);
    T seen = shared.load(std::memory_order_relaxed);
    while (seen < value && !shared.compare_exchange_weak(seen, value, std::memory_order_relaxed)) {
    }
}

template <class Block>
void run_blocks(int items, int parts, Block block) {
    auto work = [&] {
#ifdef __SSE__
        const unsigned mode = _mm_getcsr();
        _mm_setcsr(mode | 0x8040);  // CuPy compiles with denormal floats flushed to zero.
#endif
        for (int item = 0; item < items; item++) {
            // With several threads the parts run backwards, which shows any reliance on their
            // order.
            for (int part = 0; part < parts; part++) {
                PART = THREADS == 1 ? part : parts - 1 - part;
                block(item);
                __syncthreads();
            }
        }
#ifdef __SSE__
        _mm_setcsr(mode);
#endif
    };
#if THREADS == 1
    work();
#else
    std::vector<std::thread> threads;
    for (int number = 0; number < THREADS; number++) {
        threads.emplace_back([&, number] {
            THREAD = number;
            work();
        });
    }
    for (std::thread& thread : threads) thread.join();
#endif
}

#define KERNEL(name, Item)                                                                        \
    static void name##_block(const Item item, int step, int level);                               \
    extern "C" __attribute__((visibility("default"))) void name(const Item* items, int count,     \
                                                                int parts, int step, int level) { \
        run_blocks(count, parts, [=](int at) { name##_block(items[at], step, level); });          \
    }                                                                                             \
    static void name##_block(const Item item, int step, int level)
