-- A batch of transfers. New jobs are refused by a full Redis; jobs that it already has may always move.
-- A command that edits lists gives its token, and gets false if it no longer has the turn.

if args.editor and call('GET', args.editor.key) ~= args.editor.token then
  return false
end
if not args.adds_jobs then
  begin_writing()
end
return transfer_all(args.moves)
