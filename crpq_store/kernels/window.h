// Compares a key with 16 sorted keys at once, which leaves no branch to mispredict.
#pragma once

#include <cstdint>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace crpq {

constexpr uint32_t WINDOW = 16;

// Bit i is set if keys[i] is the key.
inline uint32_t matches_in_window(const int32_t* keys, int32_t key) {
#ifdef __SSE2__
    auto equal = [&](int quarter) {
        auto four = _mm_loadu_si128(reinterpret_cast<const __m128i*>(keys) + quarter);
        return _mm_cmpeq_epi32(four, _mm_set1_epi32(key));
    };
    return _mm_movemask_epi8(
        _mm_packs_epi16(_mm_packs_epi32(equal(0), equal(1)), _mm_packs_epi32(equal(2), equal(3))));
#else
    uint32_t matches = 0;
    for (uint32_t at = 0; at < WINDOW; ++at) matches |= uint32_t(keys[at] == key) << at;
    return matches;
#endif
}

}  // namespace crpq
