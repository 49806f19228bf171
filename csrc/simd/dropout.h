// The counter-based dropout mask. tsfast/reference/masks.py defines it.
#pragma once

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

class Dropout {
 public:
  // An absent seed turns dropout off.
  Dropout(const Tensor& seed, double probability)
      : active(seed && probability > 0),
        scale(!active           ? 1.0f
              : probability < 1 ? static_cast<float>(1 / (1 - probability))
                                : 0.0f),
        seed_(active ? *seed.as<std::uint64_t>() : 0),
        threshold_(static_cast<std::int32_t>(probability * (1 << 24))) {}

  std::uint32_t row_key(Index row) const {
    return mix<std::uint32_t>(mix<std::uint32_t>(row) ^ (seed_ >> 32));
  }
  // A row in each lane, `step` apart.
  UintVec row_keys(Index first, Index step) const {
    const UintVec rows = (UintVec)lane_index() * static_cast<std::uint32_t>(step) +
                         static_cast<std::uint32_t>(first);
    return mix(mix(rows) ^ static_cast<std::uint32_t>(seed_ >> 32));
  }
  // One sample in each lane.
  UintVec sample_keys(Index first) const {
    return mix((UintVec)lane_index() + static_cast<std::uint32_t>(seed_ + first));
  }
  // One sample, with a step in each lane from `first` on.
  UintVec step_keys(Index sample, Index first) const {
    return (UintVec)lane_index() +
           (mix<std::uint32_t>(seed_ + sample) + static_cast<std::uint32_t>(first));
  }
  static UintVec position_keys(UintVec sample_keys, Index step) {
    return mix(sample_keys + static_cast<std::uint32_t>(step));
  }

  // All ones in the lanes that survive. Both keys are already mixed, so two products suffice.
  template <class Key>  // One for all lanes, or one in each.
  TSFAST_INLINE IntVec keep(Key row_key, UintVec position_keys) const {
    UintVec hash = (position_keys ^ row_key) * kFirst;
    hash = (hash ^ (hash >> 15)) * kSecond;
    return (IntVec)(hash >> 8) > threshold_ - 1;
  }

  template <class Key>
  TSFAST_INLINE Vec factor(Key row_key, UintVec position_keys) const {
    return (Vec)(keep(row_key, position_keys) & (IntVec)splat(scale));
  }

  const bool active;
  const float scale;

 private:
  static constexpr std::uint32_t kFirst = 0x21f0aaad, kSecond = 0x735a2d97;

  template <class Word>
  static Word mix(Word hash) {
    hash = (hash ^ (hash >> 16)) * kFirst;
    hash = (hash ^ (hash >> 15)) * kSecond;
    return hash ^ (hash >> 15);
  }

  const std::uint64_t seed_;
  const std::int32_t threshold_;
};

}  // namespace tsfast::TSFAST_ISA
