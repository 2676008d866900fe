-- Removes the slots of jobs that have been recovered. Nothing else would, where no limit is in force.

begin_writing()
for _, slot in ipairs(args.slots) do
  free_slot(slot)
end
show_slots_to_limit_fetch()
