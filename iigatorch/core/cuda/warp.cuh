// What every kernel shares. A block is any whole number of warps, and WARP any power of two up to 32, so the same
// source also runs on a CPU. Floats are summed in a fixed order, never by atomics, so a seed gives one result.

#define EACH_THREAD(index, count) for (int index = threadIdx.x; index < (count); index += blockDim.x)
#define EACH_WARP(index, count) for (int index = threadIdx.x / WARP; index < (count); index += blockDim.x / WARP)
#define EACH_LANE(index, count)                                                                  \
    _Pragma("unroll 4") for (int index##_first = 0; index##_first < (count); index##_first += WARP) \
        if (const int index = index##_first + lane(); index < (count))

#define INFINITE __int_as_float(0x7f800000)

constexpr unsigned ALL_LANES = 0xffffffffu;

__device__ inline int lane() { return threadIdx.x % WARP; }

__device__ inline bool is_first_warp() { return threadIdx.x < WARP; }

// The warps that EACH_THREAD leaves idle come last, so the last one can do a small job beside it.
__device__ inline bool is_last_warp() { return threadIdx.x >= blockDim.x - WARP; }

// Every lane gets the sum.
template <typename Number>
__device__ inline Number warp_sum(Number value) {
#pragma unroll
    for (int distance = WARP / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}

// Every lane gets the sum of the array.
__device__ inline float warp_total(const float* values, int count) {
    float sum = 0;
    EACH_LANE(index, count) sum += values[index];
    return warp_sum(sum);
}
