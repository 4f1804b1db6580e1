"""The live page.

`preview` is what would be sent, and `changes` numbers its changes. `controller` owns the boards, whose `states` it
reads back, and starts the long `jobs`. `listener` takes the readings that `traces` keeps. `lookup` adds the rates and
the `levels` of the logbook's runs. `view` draws one snapshot of them all, with `room`, `users`, `grids`, `charts` and
`panels`. `server` listens, and hands each request to `actions`.
"""
