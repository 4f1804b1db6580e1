"""The live page.

`preview` is what would be sent, and `changes` numbers its changes. `controller` owns the boards, and keeps its
readings in `traces`. `lookup` adds the rates and the logbook's runs. `view` draws them all, with `room`, `grids`,
`charts` and `panels`. `server` listens, and hands each request to `actions`.
"""
