// The Kalman filter on a GPU. kalman.py holds its definition in torch, and the notation. One block of threads filters
// one member of one run, through the periods from `first` up to `last`.

#include "core/cuda/warp.cuh"

struct Filter {
    const double* target;       // [runs, periods]
    const double* design;       // [runs, periods, states]
    const long long* start;     // [runs]
    const long long* end;       // [runs]
    const double* tail;         // [runs]
    const double* persistence;  // [runs, members, states]
    const double* disturbance;  // [runs, members, states]
    const double* noise;        // [runs, members]
    double* log_likelihood;     // [runs, members]; this and the next three are updated
    double* squares;            // [runs, members]
    double* mean;               // [runs, members, states]
    double* covariance;         // [runs, members, states, states]
    double* room;               // [runs, members, states + 2, states]: the gain, and a second mean and covariance
    int members;
    int periods;
    int states;
};

enum State { LEVEL, SLOPE };

template <typename Number>
__device__ inline void exchange(Number& first, Number& second) {
    const Number kept = first;
    first = second;
    second = kept;
}

extern "C" __global__ void __launch_bounds__(512, 1) filter(const Filter all, int first, int last) {
    const long long member = blockIdx.x;
    const long long run = member / all.members;
    const int states = all.states;
    const double tail = all.tail[run];
    const double* persistence = all.persistence + member * states;
    const double* disturbance = all.disturbance + member * states;
    double* const stored_mean = all.mean + member * states;
    double* const stored_covariance = all.covariance + member * states * states;
    double* const gain = all.room + member * (states + 2) * states;
    // A period reads one mean and covariance, and writes the other.
    double* mean = stored_mean;
    double* covariance = stored_covariance;
    double* next_mean = gain + states;
    double* next_covariance = next_mean + states;

    for (int t = max(first, (int)all.start[run]); t < min(last, (int)all.end[run]); t++) {
        const double* columns = all.design + (run * all.periods + t) * states;
        const double value = all.target[run * all.periods + t];
        EACH_WARP(i, states) {
            double sum = 0;
            EACH_LANE(j, states) sum += covariance[i * states + j] * columns[j];
            sum = warp_sum(sum);
            if (lane() == 0) gain[i] = sum;
        }
        __syncthreads();

        // Each warp makes these sums for itself, which is quicker than a barrier.
        double variance = 0;
        double predicted = 0;
        EACH_LANE(j, states) {
            variance += gain[j] * columns[j];
            predicted += mean[j] * columns[j];
        }
        variance = warp_sum(variance) + all.noise[member];
        predicted = warp_sum(predicted);
        const bool is_known = isfinite(value);
        const double error = is_known ? value - predicted : 0;
        const double square = error * error / variance;
        const double weight = is_known ? fmin(1.0, (tail + 1) / (tail + square)) : 0;
        const double step = weight / variance;
        if (threadIdx.x == 0 && is_known) {
            all.log_likelihood[member] -= (log(variance) + (tail + 1) * log1p(square / tail)) / 2;
            all.squares[member] += weight * square;
        }

        // T is diagonal, except that the slope also adds to the level.
        const auto updated_mean = [&](int i) { return mean[i] + step * error * gain[i]; };
        const auto updated = [&](int i, int j) { return covariance[i * states + j] - step * gain[i] * gain[j]; };
        const auto moved = [&](int i, int j) {
            return persistence[i] * updated(i, j) + (i == LEVEL ? updated(SLOPE, j) : 0);
        };
        EACH_THREAD(i, states) {
            next_mean[i] = persistence[i] * updated_mean(i) + (i == LEVEL ? updated_mean(SLOPE) : 0);
        }
        EACH_WARP(i, states) EACH_LANE(j, states) {
            const double spread = moved(i, j) * persistence[j] + (j == LEVEL ? moved(i, SLOPE) : 0);
            next_covariance[i * states + j] = spread + (i == j ? disturbance[i] : 0);
        }
        __syncthreads();
        exchange(mean, next_mean);
        exchange(covariance, next_covariance);
    }
    if (mean != stored_mean) {
        EACH_THREAD(i, states) stored_mean[i] = mean[i];
        EACH_THREAD(at, states * states) stored_covariance[at] = covariance[at];
    }
}
