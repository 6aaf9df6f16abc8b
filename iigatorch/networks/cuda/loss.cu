// The losses of all candidates on offer. A block's warps score different candidates of one run on the same rows, which
// they then find in the cache.

#include "networks/cuda/network.cuh"

extern "C" __global__ void __launch_bounds__(128, 4) score(const Table table, const Offer offer, int first_block) {
    const int warps = blockDim.x / WARP;
    const int groups = (offer.population + warps - 1) / warps;
    const int block = first_block + blockIdx.x;
    const int place = block % groups * warps + threadIdx.x / WARP;
    const int part = block / groups % offer.parts;
    const int run = block / groups / offer.parts;
    if (place < (offer.places ? offer.counts[run] : offer.population)) score_part(table, offer, run, place, part);
}
