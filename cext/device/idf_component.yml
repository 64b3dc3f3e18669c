# For ESP-IDF. It follows Espressif's documentation, and has not been built with ESP-IDF.
version: "0.2.0"
description: The unit's side of the wbsn protocol, in C99 with no heap
license: MIT
dependencies:
  idf: ">=4.1"
