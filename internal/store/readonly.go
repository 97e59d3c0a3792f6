package store

import "iter"

// Readable is a Table or a ReadOnly.
type Readable[K ~string, V any] interface {
	Len(Reader) int
	All(Reader) iter.Seq2[K, *V]
	Follow(func(key K, before, after *V))
}

// ReadOnly is a table without Put and Delete. A package that gets only this
// cannot write the table, so the compiler enforces that a table has one writer.
type ReadOnly[K ~string, V any] struct{ table *Table[K, V] }

// ReadOnly returns the table's read-only form.
func (t *Table[K, V]) ReadOnly() ReadOnly[K, V] { return ReadOnly[K, V]{t} }

// Len is Table.Len.
func (t ReadOnly[K, V]) Len(r Reader) int { return t.table.Len(r) }

// Get is Table.Get.
func (t ReadOnly[K, V]) Get(r Reader, key K) *V { return t.table.Get(r, key) }

// All is Table.All.
func (t ReadOnly[K, V]) All(r Reader) iter.Seq2[K, *V] { return t.table.All(r) }

// OnWrite is Table.OnWrite.
func (t ReadOnly[K, V]) OnWrite(hook func(tx *Tx, key K, before, after *V)) { t.table.OnWrite(hook) }

// Follow is Table.Follow.
func (t ReadOnly[K, V]) Follow(listener func(key K, before, after *V)) { t.table.Follow(listener) }
