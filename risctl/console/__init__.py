"""The live page: `preview` is what would be sent, `desk` owns the boards, `view` draws both, `server` listens."""
