// Reads the demo's vectors.
#pragma once

#include <cmath>
#include <cstdint>
#include <fstream>
#include <stdexcept>
#include <string>
#include <vector>

constexpr size_t DIMENSIONS = 384;

// The numbers of a .npy file of finite 16-bit floats.
inline std::vector<float> read_sample(const std::string &path) {
  std::ifstream file(path, std::ios::binary);
  if (!file.ignore(1024, '\n')) throw std::runtime_error("cannot read " + path);
  std::vector<float> numbers;
  for (uint16_t bits; file.read(reinterpret_cast<char *>(&bits), sizeof bits);) {
    int exponent = bits >> 10 & 31, fraction = bits & 1023;
    float size = exponent ? std::ldexp(1024.0f + fraction, exponent - 25) : std::ldexp(1.0f * fraction, -24);
    numbers.push_back(bits >> 15 ? -size : size);
  }
  return numbers;
}
