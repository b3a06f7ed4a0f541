//! Seeded vectors. Like embeddings, they lie near a surface of far fewer dimensions than they have.

use fastrand::Rng;

const LATENT: usize = 12;

pub struct Cloud {
    pub random: Rng,
    axes: Vec<[f32; LATENT]>,
}

pub fn gaussian(random: &mut Rng) -> f32 {
    (0..4).map(|_| random.f32() - 0.5).sum::<f32>() * 1.73
}

impl Cloud {
    pub fn new(seed: u64, dimensions: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let axes = (0..dimensions)
            .map(|_| std::array::from_fn(|_| gaussian(&mut random) / 3.5))
            .collect();
        Self { random, axes }
    }

    /// Each component has a variance of about 1.
    pub fn point(&mut self) -> Vec<f32> {
        let latent: [f32; LATENT] = std::array::from_fn(|_| gaussian(&mut self.random));
        let component = |axis: &[f32; LATENT]| {
            axis.iter().zip(latent).map(|(a, b)| a * b).sum::<f32>()
                + 0.1 * gaussian(&mut self.random)
        };
        self.axes.iter().map(component).collect()
    }

    pub fn points(&mut self, count: usize) -> Vec<Vec<f32>> {
        (0..count).map(|_| self.point()).collect()
    }
}

/// `count` points for each of `classes` clouds whose centres are far apart, one class after another.
pub fn classes(seed: u64, dimensions: usize, classes: u64, count: usize) -> Vec<Vec<f32>> {
    let class = |class| {
        let mut cloud = Cloud::new(seed * 1000 + class, dimensions);
        let centre: Vec<f32> = (0..dimensions)
            .map(|_| 5.0 * gaussian(&mut cloud.random))
            .collect();
        let shifted =
            move |point: Vec<f32>| point.iter().zip(&centre).map(|(a, b)| a + b).collect();
        cloud.points(count).into_iter().map(shifted)
    };
    (0..classes).flat_map(class).collect()
}

pub fn mapped(points: Vec<Vec<f32>>, change: impl Fn(f32) -> f32) -> Vec<Vec<f32>> {
    points
        .into_iter()
        .map(|point| point.into_iter().map(&change).collect())
        .collect()
}
