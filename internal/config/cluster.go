package config

// Cluster is the cluster settings.
type Cluster struct{}

func (c *Config) clusterSettings() []setting { return nil }

func (l *loader) checkCluster() error { return nil }
