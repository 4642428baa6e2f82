// Vector loads and stores at any address. They use memcpy, since Clang ignores an `aligned`
// attribute on an alias of a vector type, and on a reference to one.
// Included once for each instruction set, because that decides how a vector is passed.

template <class V, class T>
inline __attribute__((always_inline)) V load_unaligned(const T* address) {
  V vector;
  std::memcpy(&vector, address, sizeof vector);
  return vector;
}

template <class V, class T>
inline __attribute__((always_inline)) void store_unaligned(T* address, V vector) {
  std::memcpy(address, &vector, sizeof vector);
}
