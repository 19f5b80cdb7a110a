// All that the native tests need of a framework.
#pragma once

#include <cstdio>
#include <string>

inline int checks = 0, failures = 0;

inline void expect(bool holds, const std::string& claim) {
  ++checks;
  if (holds) return;
  ++failures;
  std::printf("FAILED: %s\n", claim.c_str());
}

// The exit status.
inline int report() {
  std::printf("%d of %d checks passed\n", checks - failures, checks);
  return checks == 0 || failures > 0;
}
