//! The flags that set the options of a new index.

use anyhow::{Result, bail, ensure};
use chainleaf_docstore::{
    Collection, Element, IndexInfo, IndexKind, IndexOptions, Layout, Metric, Quantizer, VectorIndex,
};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::output::shell_word;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Options of a new index")]
pub struct IndexFlags {
    /// How vectors are compared [default: cosine]
    #[arg(long, ignore_case = true, value_parser = one_of(&[Metric::Cosine, Metric::DotProduct, Metric::Euclidean]))]
    metric: Option<Metric>,
    /// How vectors are searched [default: diskann]
    #[arg(long, ignore_case = true, value_parser = one_of(&[IndexKind::DiskAnn, IndexKind::QuantizedFlat, IndexKind::Flat]))]
    index: Option<IndexKind>,
    /// What a search reads at each hop. Packed is faster, and takes more than twice the disk [default: compact]
    #[arg(long, ignore_case = true, value_parser = one_of(&[Layout::Compact, Layout::Packed]))]
    layout: Option<Layout>,
    /// How vectors are stored [default: as the file has them]
    #[arg(long, ignore_case = true, value_parser = one_of(&[Element::F32, Element::F16, Element::I8, Element::U8]))]
    element: Option<Element>,
    /// How vectors are quantized [default: spherical]
    #[arg(long, ignore_case = true, value_parser = one_of(&[Quantizer::Spherical, Quantizer::Product]))]
    quantizer: Option<Quantizer>,
    /// The length of a product code [default: by dimension]
    #[arg(long, value_name = "N", requires = "quantizer", value_parser = clap::value_parser!(u16).range(1..=4096))]
    code_bytes: Option<u16>,
    /// The longest delta chain on a page of the index [default: 15]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    max_chain_length: Option<u16>,
    /// Give each value at this path a graph of its own, as for tenants
    #[arg(long, value_name = "PATH", value_parser = super::mapping::path)]
    pub(super) shard_key: Option<String>,
    /// Drop deleted rows from the graph without repairing it. This is a baseline for benchmarks.
    #[arg(long, hide = true)]
    no_repair: bool,
}

/// Parses one of `choices` by its display name.
pub fn one_of<T: Copy + Send + Sync + ToString>(
    choices: &'static [T],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(T::to_string)).try_map(|name| {
        choices
            .iter()
            .copied()
            .find(|choice| choice.to_string().eq_ignore_ascii_case(&name))
            .ok_or("no such choice")
    })
}

impl IndexFlags {
    /// The index that the flags ask for. Where they are silent, it follows any plan that the collection
    /// has for `path`, and then `defaults`.
    pub fn new_index(
        &self,
        collection: &Collection,
        path: &str,
        defaults: IndexOptions,
    ) -> Result<VectorIndex> {
        let plan = collection
            .planned_indexes()
            .into_iter()
            .find(|plan| plan.path == path);
        Ok(self.amend(match plan {
            Some(plan) => plan.over(defaults)?,
            None => VectorIndex::new(path, defaults),
        }))
    }

    /// `index`, with the flags overriding its settings.
    pub fn amend(&self, mut index: VectorIndex) -> VectorIndex {
        index.options = self.over(&index.options);
        index.shard_key = self.shard_key.clone().or(index.shard_key);
        index
    }

    pub fn first_given(&self) -> Option<&'static str> {
        let flags = [
            (self.metric.is_some(), "--metric"),
            (self.index.is_some(), "--index"),
            (self.layout.is_some(), "--layout"),
            (self.element.is_some(), "--element"),
            (self.quantizer.is_some(), "--quantizer"),
            (self.max_chain_length.is_some(), "--max-chain-length"),
            (self.shard_key.is_some(), "--shard-key"),
        ];
        flags
            .into_iter()
            .find_map(|(is_given, flag)| is_given.then_some(flag))
    }

    /// Fails if one flag leaves another with no effect.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.code_bytes.is_none() || self.quantizer == Some(Quantizer::Product),
            "--code-bytes would have no effect here; it is for --quantizer product"
        );
        Ok(())
    }

    /// `options`, with the flags overriding its fields.
    fn over(&self, options: &IndexOptions) -> IndexOptions {
        let chain_length = self.max_chain_length.map(usize::from);
        let mut changed = options.clone();
        changed.repair &= !self.no_repair;
        changed
            .metric(self.metric.unwrap_or(options.metric))
            .index(self.index.unwrap_or(options.index))
            .layout(self.layout.unwrap_or(options.layout))
            .element(self.element.unwrap_or(options.element))
            .quantizer(self.quantizer.unwrap_or(options.quantizer))
            .code_bytes(self.code_bytes.map_or(options.code_bytes, usize::from))
            .max_chain_length(chain_length.unwrap_or(options.max_chain_length))
    }

    /// Fails if a flag contradicts the index that is already there.
    pub fn agree_with(
        &self,
        IndexInfo {
            path,
            options,
            shard_key,
            ..
        }: &IndexInfo,
    ) -> Result<()> {
        match spell(options, shard_key.as_ref())
            .into_iter()
            .zip(spell(
                &self.over(options),
                self.shard_key.as_ref().or(shard_key.as_ref()),
            ))
            .find(|(made, asked)| made != asked)
        {
            Some((made, asked)) if made.starts_with("--layout") => bail!(
                "the index on {path} has {made}; leave out {asked}, or change it with `chainleaf layout`"
            ),
            Some((made, asked)) => bail!(
                "the index on {path} was made with {made}; leave out {asked}, or name a new --collection"
            ),
            None => Ok(()),
        }
    }
}

/// The flags that would make an index like this one, where it differs from the default.
pub fn flags_for(
    IndexInfo {
        path,
        options,
        shard_key,
        ..
    }: &IndexInfo,
) -> String {
    let usual = spell(&IndexOptions::new(options.dimensions), None);
    let unusual = spell(options, shard_key.as_ref())
        .into_iter()
        .filter(|flag| !usual.contains(flag))
        .filter(|flag| {
            options.quantizer == Quantizer::Product || !flag.starts_with("--code-bytes")
        });
    [format!("--vector-path {}", shell_word(path))]
        .into_iter()
        .chain(unusual)
        .collect::<Vec<_>>()
        .join(" ")
}

fn spell(options: &IndexOptions, shard_key: Option<&String>) -> [String; 8] {
    [
        shard_key.map_or("no --shard-key".to_owned(), |key| {
            format!("--shard-key {}", shell_word(key))
        }),
        format!("--metric {}", options.metric),
        format!("--index {}", options.index),
        format!("--layout {}", options.layout),
        format!("--element {}", options.element),
        format!("--quantizer {}", options.quantizer),
        format!("--code-bytes {}", options.code_bytes),
        format!("--max-chain-length {}", options.max_chain_length),
    ]
}
