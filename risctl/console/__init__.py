"""The live page: `preview` is what would be sent, `controller` owns the boards, `lookup` adds rates
and runs, `view` draws them all, `server` listens."""
