package container

// Mesh marks a container as one of several ranks that compute together.
type Mesh struct {
	// InfiniBand gives it the adapters nearest to its GPUs. All of the ranks have that, or none.
	InfiniBand bool `json:"infiniband,omitempty"`
}
