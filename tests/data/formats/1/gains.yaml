format: ffmpcc gains
version: 1
gains: {formation: 123.0}
origin: {policy: ffmpcc}
