"""Growing an atlas: to where its bursts go, or over further points."""
