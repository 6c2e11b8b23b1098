package store

// Sync returns once everything that has been committed, by any process, is safe from a power
// loss. It does not take the write lock, and does nothing if the journal is on disk already.
func (s *Store) Sync() error { return s.guard(func() error { return s.j.Sync(s.j.Tail()) }) }
