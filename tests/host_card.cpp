// CUDA on the host. This file is compiled with a kernel's source in KERNEL_SOURCE, and its function's name in KERNEL.
//
// The program reads one launch from standard input, runs it, and writes back the arrays. Each array gets a block of
// exactly its size, so AddressSanitizer sees any step outside it. Each CUDA thread is a thread, and blocks take turns.

#include <math.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
#define __cosf cosf
#define __sinf sinf

struct Index {
    unsigned x;
};
static thread_local Index threadIdx, blockIdx;
static Index blockDim;

// With one barrier, a thread that hurries on to its next use would hide races from ThreadSanitizer. So two take turns.
struct Barrier {
    pthread_barrier_t sides[2];

    void start(unsigned count) {
        for (auto& side : sides) pthread_barrier_init(&side, nullptr, count);
    }
    void wait(int& turn) { pthread_barrier_wait(&sides[turn ^= 1]); }
};
static Barrier block_barrier, warp_barriers[1024];
static thread_local int block_turn, warp_turn;

static void __syncthreads() {
    if (blockDim.x > 1) block_barrier.wait(block_turn);
}

static void __syncwarp() {
    if (LANES > 1) warp_barriers[threadIdx.x / LANES].wait(warp_turn);
}

// A shuffle orders no other memory on a GPU. ThreadSanitizer ignores fences, so it too sees no order here.
static volatile uint64_t posted[2][1024], posts[1024];

static const volatile uint64_t* post(uint64_t bits) {
    const uint64_t count = __atomic_load_n(&posts[threadIdx.x], __ATOMIC_RELAXED) + 1;
    const unsigned first = threadIdx.x / LANES * LANES;
    __atomic_store_n(&posted[count % 2][threadIdx.x], bits, __ATOMIC_RELAXED);
    __atomic_thread_fence(__ATOMIC_RELEASE);
    __atomic_store_n(&posts[threadIdx.x], count, __ATOMIC_RELAXED);
    for (unsigned other = first; other < first + LANES; other++) {
        while (__atomic_load_n(&posts[other], __ATOMIC_RELAXED) < count) sched_yield();
    }
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    return &posted[count % 2][first];
}

template <typename Number>
static Number __shfl_sync(unsigned, Number value, int lane) {
    uint64_t bits = 0;
    memcpy(&bits, &value, sizeof value);
    bits = __atomic_load_n(post(bits) + lane, __ATOMIC_RELAXED);
    memcpy(&value, &bits, sizeof value);
    return value;
}

template <typename Number>
static Number __shfl_xor_sync(unsigned mask, Number value, int distance) {
    return __shfl_sync(mask, value, threadIdx.x % LANES ^ distance);
}

static unsigned __ballot_sync(unsigned, bool vote) {
    const volatile uint64_t* votes = post(vote);
    unsigned bits = 0;
    for (int lane = 0; lane < LANES; lane++) bits |= __atomic_load_n(votes + lane, __ATOMIC_RELAXED) << lane;
    return bits;
}

static int atomicAdd(int* address, int value) { return __atomic_fetch_add(address, value, __ATOMIC_RELAXED); }
static int __ffs(unsigned bits) { return __builtin_ffs(bits); }
static int min(int first, int second) { return first < second ? first : second; }
static int max(int first, int second) { return first > second ? first : second; }

static float __int_as_float(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

#include KERNEL_SOURCE

struct Bytes {
    uint64_t size;
    char* data;
};
static Bytes arrays[64], arguments[16];
static uint64_t block_count, argument_count;

static void fail(const char* message) {
    fputs(message, stderr);
    exit(1);
}

static uint64_t read_number() {
    uint64_t number;
    if (fread(&number, sizeof number, 1, stdin) != 1) fail("the launch is cut short");
    return number;
}

static Bytes read_bytes() {
    const uint64_t size = read_number();
    char* data = (char*)malloc(size);
    if (fread(data, 1, size, stdin) != size) fail("the launch is cut short");
    return {size, data};
}

template <typename Parameter>
static Parameter argument(unsigned place) {
    if (arguments[place].size != sizeof(Parameter)) fail("an argument has the wrong size");
    return *(Parameter*)arguments[place].data;
}

template <typename... Parameters>
static void call(void (*kernel)(Parameters...)) {
    if (argument_count != sizeof...(Parameters)) fail("the number of arguments is wrong");
    // Braces make the arguments be read from left to right.
    struct Call {
        Call(decltype(kernel) function, Parameters... values) { function(values...); }
    };
    unsigned place = 0;
    Call{kernel, argument<Parameters>(place++)...};
}

static void* run_thread(void* index) {
    threadIdx.x = (uintptr_t)index;
    for (blockIdx.x = 0; blockIdx.x < block_count; blockIdx.x++) {
        call(KERNEL);
        __syncthreads();
    }
    return nullptr;
}

int main() {
    block_count = read_number();
    blockDim.x = read_number();
    const uint64_t array_count = read_number();
    for (uint64_t array = 0; array < array_count; array++) arrays[array] = read_bytes();
    argument_count = read_number();
    for (uint64_t place = 0; place < argument_count; place++) {
        arguments[place] = read_bytes();
        for (uint64_t pointers = read_number(); pointers; pointers--) {
            const uint64_t offset = read_number();
            memcpy(arguments[place].data + offset, &arrays[read_number()].data, sizeof(char*));
        }
    }

    block_barrier.start(blockDim.x);
    for (unsigned warp = 0; warp < blockDim.x / LANES; warp++) warp_barriers[warp].start(LANES);
    pthread_t threads[1024];
    for (uintptr_t index = 0; index < blockDim.x; index++) {
        pthread_create(&threads[index], nullptr, run_thread, (void*)index);
    }
    for (unsigned index = 0; index < blockDim.x; index++) pthread_join(threads[index], nullptr);
    for (uint64_t array = 0; array < array_count; array++) fwrite(arrays[array].data, 1, arrays[array].size, stdout);
}
