"""The live page: `preview` is what would be sent, `controller` owns the boards, `view` draws both, `server` listens."""
